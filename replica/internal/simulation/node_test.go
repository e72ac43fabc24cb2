package simulation

import (
	"context"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/server"
)

// A node is a server with its connection to the object store. It is either a
// process of its own, or part of a client.
type node struct {
	w      *world
	name   string
	server *server.Server

	dead         atomic.Bool
	offlineUntil atomic.Int64 // in Unix nanoseconds
	// step, if not nil, is called before and after each request that writes.
	step func()
}

var errOffline = fmt.Errorf("%w: simulated", graft.ErrUnavailable)

func (w *world) newNode(name string, step func()) *node {
	n := &node{w: w, name: name, step: step}
	w.serve(n, w.store.WithHook(n.request))
	return n
}

func (w *world) serve(n *node, store *memstore.Store) {
	s, err := server.New(store, w.serverOptions)
	if err != nil {
		panic(err)
	}
	n.server = s
	w.mu.Lock()
	defer w.mu.Unlock()
	w.nodes = append(w.nodes, n)
}

// sharedNode returns the server that clients share, a new one if that has died.
func (w *world) sharedNode() *node {
	w.mu.Lock()
	n := w.shared
	w.mu.Unlock()
	if n == nil || n.dead.Load() {
		n = w.newNode("server", nil)
		w.mu.Lock()
		w.shared = n
		w.mu.Unlock()
	}
	return n
}

// randomFor returns the random numbers that decide the outcome of a request. They do not
// depend on which of two goroutines runs first.
func (n *node) randomFor(req *memstore.Request) *rand.Rand {
	h := fnv.New64a()
	h.Write([]byte(n.name + string(req.Op) + req.Key))
	return rand.New(rand.NewPCG(n.w.seed^h.Sum64(), uint64(time.Now().UnixNano())))
}

func (n *node) request(ctx context.Context, req *memstore.Request, act func() error) error {
	w := n.w
	rng := n.randomFor(req)
	if err := n.networkDelay(ctx, rng); err != nil {
		return err
	}
	if n.step != nil && req.Op.Writes() {
		n.step()
		defer n.step()
	}
	if n.dead.Load() || time.Now().UnixNano() < n.offlineUntil.Load() {
		return errOffline
	}
	outOf := int64(6000) // reads are far more common, and their faults test less
	if req.Op.Writes() {
		outOf = 1000
		w.oracle.beforeWrite(req.Key)
	}
	if rng.Int64N(outOf) < w.faultRate.Load() {
		return n.injectFault(ctx, rng, req, act)
	}
	err := act()
	if late := n.networkDelay(ctx, rng); late != nil {
		return late
	}
	return err
}

func (n *node) networkDelay(ctx context.Context, rng *rand.Rand) error {
	return pause(ctx, time.Millisecond+time.Duration(rng.Int64N(int64(20*time.Millisecond))))
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (n *node) injectFault(ctx context.Context, rng *rand.Rand, req *memstore.Request, act func() error) error {
	w := n.w
	long := time.Duration(rng.Int64N(int64(10 * time.Second)))
	kinds := []string{"failed", "delayed", "reply lost", "repeated", "arrived late"}
	if !req.Op.Writes() {
		kinds = kinds[:2]
	}
	kind := kinds[rng.IntN(len(kinds))]
	w.count("fault: request " + kind)
	w.logf("%s: %s %s %s", n.name, req.Op, req.Key, kind)
	switch kind {
	case "delayed":
		err := act()
		if late := pause(ctx, long); late != nil {
			return late
		}
		return err
	case "reply lost":
		_ = act()
	case "repeated":
		_ = act()
		if err := pause(ctx, long/10); err != nil {
			return err
		}
		return act()
	case "arrived late":
		w.lateRequests.Go(func() {
			time.Sleep(long)
			w.oracle.beforeWrite(req.Key)
			_ = act()
		})
	}
	return errOffline
}
