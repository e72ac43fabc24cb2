package twin

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "graft/integration/harness"
)

const (
	stepsPerSeed = 150
	workers      = 2
)

func TestTwin(t *testing.T) {
	first, more := seeds(t)
	counts := &tally{counts: map[string]int{}}
	var started atomic.Uint64
	var group sync.WaitGroup
	for range workers {
		group.Go(func() {
			for n := started.Add(1) - 1; more(n); n = started.Add(1) - 1 {
				t.Run(fmt.Sprint(first+n), func(t *testing.T) { newScenario(t, first+n, counts).run() })
			}
		})
	}
	group.Wait()
	t.Logf("seeds from %d:\n%v", first, counts)
}

// seeds returns the first seed, and a function that reports whether to run the nth seed after it.
func seeds(t *testing.T) (first uint64, more func(n uint64) bool) {
	if os.Getenv("GRAFT_SEED") != "" {
		return h.Seed(t), func(n uint64) bool { return n == 0 }
	}
	if text := os.Getenv("GRAFT_SOAK"); text != "" {
		duration, err := time.ParseDuration(text)
		h.Must(t, err)
		end := time.Now().Add(duration)
		return rand.Uint64N(1e12), func(uint64) bool { return time.Now().Before(end) }
	}
	return h.Seed(t), func(n uint64) bool { return n < h.Scale[uint64](6, 200) }
}

// A tally counts what happened in all the seeds.
type tally struct {
	mu     sync.Mutex // guards counts
	counts map[string]int
}

func (t *tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what]++
}

func (t *tally) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var text strings.Builder
	for _, what := range slices.Sorted(maps.Keys(t.counts)) {
		fmt.Fprintf(&text, "%8d %s\n", t.counts[what], what)
	}
	return text.String()
}
