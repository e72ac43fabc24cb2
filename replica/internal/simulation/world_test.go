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

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	"graft/server"
)

// A world is one run: an object store, the servers and clients on it, and the
// checks on them. It lives in a synctest bubble.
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
	// remoteFaults says that the remote has had faults at some time.
	remoteFaults atomic.Bool
	// lateRequests are the requests that take effect after their callers have given up.
	lateRequests sync.WaitGroup

	mu     sync.Mutex // guards the fields below
	trace  []string
	counts eventCounts
	nodes  []*node
	shared *node
}

// eventCounts counts the events of a run, by name.
type eventCounts map[string]int

func newWorld(t *testing.T, seed uint64, counts eventCounts) *world {
	w := &world{t: t, ctx: t.Context(), seed: seed, start: time.Now(), store: memstore.New(), counts: counts}
	if seed%4 != 0 { // so that small volumes have many indexes, parts and segments
		w.serverOptions = server.Options{IndexCommits: 2 + int(seed%5), PartExtents: 4 + int(seed%7), SegmentSize: 1 << (10 + seed%6)}
	}
	w.oracle = newOracle(w)
	main, err := w.oracle.remote.Create(w.ctx, graft.NewVolumeID(), "main")
	if err != nil {
		t.Fatal(err)
	}
	w.main = main
	return w
}

// close stops all clients and servers.
func (w *world) close() {
	for _, c := range w.clients {
		_ = c.shutdown() // may fail, from an injected disk error
	}
	w.lateRequests.Wait()
	for _, n := range w.nodes {
		if err := n.server.Close(); err != nil {
			w.failf("closing a server: %v", err)
		}
	}
}

// random returns an actor's own source of random numbers.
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

// failf reports the first failure, with the trace that led to it.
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

// must fails the run if a step that has to work has not, and reports whether it worked.
func (w *world) must(what string, err error) bool {
	if err != nil {
		w.failf("%s: %v", what, err)
	}
	return err == nil
}

// A choice is an action, with its relative probability.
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
		n -= c.weight
		if n < 0 {
			c.do()
			return
		}
	}
}

// A simMutex is a mutex that may be held while the simulated clock advances. The
// clock stands still while a goroutine waits for a sync.Mutex.
type simMutex struct{ held *semaphore.Weighted }

func newSimMutex() simMutex { return simMutex{semaphore.NewWeighted(1)} }

func (m simMutex) Lock() { _ = m.held.Acquire(context.Background(), 1) }

func (m simMutex) Unlock() { m.held.Release(1) }

func (m simMutex) TryLock() bool { return m.held.TryAcquire(1) }
