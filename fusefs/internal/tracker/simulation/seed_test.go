package simulation

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/cryptotest"
	"time"
)

// eachSeed runs the scenario with the first few seeds, or with GRAFT_SEED, or with random
// seeds for the duration in GRAFT_SOAK. It returns the counts of what happened.
func eachSeed(t *testing.T, few uint64, scenario func(*world)) counters {
	first := uint64(1)
	if os.Getenv("GRAFT_LONG") != "" {
		few *= 30
	}
	more := func(done uint64) bool { return done < few }
	if text := os.Getenv("GRAFT_SOAK"); text != "" {
		duration, err := time.ParseDuration(text)
		if err != nil {
			t.Fatalf("GRAFT_SOAK: %v", err)
		}
		end := time.Now().Add(duration)
		first = rand.Uint64N(1e12)
		more = func(uint64) bool { return time.Now().Before(end) }
	}
	if text := os.Getenv("GRAFT_SEED"); text != "" {
		var err error
		if first, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("GRAFT_SEED: %v", err)
		}
		more = func(done uint64) bool { return done == 0 }
	}
	counts := counters{}
	dir := memoryDir(t)
	for done := uint64(0); more(done) && counts[failedRuns] < maxFailures; done++ {
		w := newWorld(t, first+done, counts)
		w.drawConditions()
		w.run(dir, scenario)
	}
	if testing.Verbose() {
		t.Logf("seeds from %d:\n%v", first, counts)
	}
	return counts
}

var replaying = os.Getenv("GRAFT_SEED") != ""

const (
	failedRuns  = "failed runs"
	maxFailures = 12
)

func (w *world) run(dir string, scenario func(*world)) {
	w.count("runs")
	cryptotest.SetGlobalRandom(w.t, w.seed) // SQLite's salts, nonces and blobs
	defer w.close()
	defer func() {
		if cause := recover(); cause != nil {
			w.count(failedRuns)
			w.report(cause)
		}
	}()
	w.start(dir)
	scenario(w)
}

// memoryDir returns a directory for the -shm file, on a memory file system if there is
// one.
func memoryDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "graft-simulation")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// counters count the things that happened, by name.
type counters map[string]int

const killPrefix = "kill: "

func (t counters) kills() (n int) {
	for name, count := range t {
		if strings.HasPrefix(name, killPrefix) {
			n += count
		}
	}
	return n
}

func (t counters) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&text, "%9d %s\n", t[name], name)
	}
	return text.String() + fmt.Sprintf("%9d kills in all", t.kills())
}
