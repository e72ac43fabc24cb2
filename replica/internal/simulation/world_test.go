package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	"graft/server"
)

// A world is one run: an object store, the servers and clients on it, and what
// must be true of them. It lives in a synctest bubble.
type world struct {
	t     *testing.T
	ctx   context.Context
	seed  uint64
	start time.Time

	store         *memstore.Store
	serverOptions server.Options
	oracle        *oracle
	history       history
	main          remote.Volume
	clients       []*client

	// faultRate is how many writes in a thousand go wrong.
	faultRate atomic.Int64
	// stormy says that the remote has had faults at some time.
	stormy atomic.Bool
	// stragglers are the requests that land after their callers have given up.
	stragglers sync.WaitGroup

	mu     sync.Mutex // guards the fields below
	trace  []string
	counts tally
	nodes  []*node
	shared *node
}

// A tally counts what happened, by name.
type tally map[string]int

func newWorld(t *testing.T, seed uint64, counts tally) *world {
	w := &world{t: t, ctx: t.Context(), seed: seed, start: time.Now(), store: memstore.New(), counts: counts}
	if seed%4 != 0 { // so that small volumes have many indexes, parts and segments
		w.serverOptions = server.Options{IndexCommits: 2 + int(seed%5), PartExtents: 4 + int(seed%7), SegmentSize: 1 << (10 + seed%6)}
	}
	w.oracle = newOracle(w)
	var err error
	if w.main, err = w.oracle.remote.Create(w.ctx, graft.NewVolumeID(), "main"); err != nil {
		t.Fatal(err)
	}
	return w
}

// close ends all that runs in the world.
func (w *world) close() {
	for _, c := range w.clients {
		_ = c.shut() // its disk may be made to fail
	}
	w.stragglers.Wait()
	for _, n := range w.nodes {
		if err := n.server.Close(); err != nil {
			w.failf("closing a server: %v", err)
		}
	}
}

// random returns the numbers of one actor, which depend on no other's.
func (w *world) random(actor uint64) *rand.Rand { return rand.New(rand.NewPCG(w.seed, actor)) }

func (w *world) count(what string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.counts[what]++
}

func (w *world) logf(format string, args ...any) {
	line := fmt.Sprintf("%012.6f ", time.Since(w.start).Seconds()) + fmt.Sprintf(format, args...)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.trace = append(w.trace, line)
}

// failf reports the first broken promise, with what led to it.
func (w *world) failf(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.t.Failed() {
		shown := w.trace
		if !testing.Verbose() {
			shown = shown[max(0, len(shown)-40):]
		}
		w.t.Errorf("%s\nGRAFT_SEED=%d: %s", strings.Join(shown, "\n"), w.seed, fmt.Sprintf(format, args...))
	}
}

// must reports whether a step that nothing excuses has worked.
func (w *world) must(what string, err error) bool {
	if err != nil {
		w.failf("%s: %v", what, err)
	}
	return err == nil
}

// A choice is something to do, and how often among others.
type choice struct {
	weight int
	do     func()
}

func choose(rng *rand.Rand, choices []choice) {
	total := 0
	for _, c := range choices {
		total += c.weight
	}
	n := rng.IntN(total)
	for _, c := range choices {
		if n -= c.weight; n < 0 {
			c.do()
			return
		}
	}
}

// A baton is a mutex that may be held while the simulated clock moves, which it
// does not while a goroutine waits for a sync.Mutex.
type baton chan struct{}

func newBaton() baton { return make(baton, 1) }

func (b baton) take() { b <- struct{}{} }

func (b baton) give() { <-b }

func (b baton) try() bool {
	select {
	case b <- struct{}{}:
		return true
	default:
		return false
	}
}
