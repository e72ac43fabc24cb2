package simulation

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	"graft/server"
)

// long asks for the tests at their full size.
var long = os.Getenv("GRAFT_LONG") != ""

func TestMain(m *testing.M) {
	// With one thread, goroutines run in the same order each time.
	runtime.GOMAXPROCS(1)
	if err := startCodecs(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}

// startCodecs makes the server create the compressors that it shares. Their
// channels would otherwise belong to the first bubble, and fail in the second.
func startCodecs() error {
	ctx := context.Background()
	s, err := server.New(memstore.New(), server.Options{})
	if err != nil {
		return err
	}
	defer s.Close()
	req := remote.CommitRequest{Base: graft.Snapshot{Volume: graft.NewVolumeID()}, ID: graft.NewCommitID(), Client: remote.NewClientID(), Length: graft.PageSize}
	if _, err := s.Create(ctx, req.Base.Volume, ""); err != nil {
		return err
	}
	req.Segments, err = s.WritePages(ctx, req.Base.Volume, func(yield func(remote.Page, error) bool) {
		yield(remote.Page{Data: bytes.Repeat([]byte{1}, graft.PageSize)}, nil)
	})
	if err != nil {
		return err
	}
	at, err := s.Commit(ctx, req)
	if err == nil {
		_, err = s.ReadPages(ctx, at, roaring.BitmapOf(0), func(remote.Page) error { return nil })
	}
	return err
}

// runInWorld runs a script in a new world, on a simulated clock.
func runInWorld(t *testing.T, seed uint64, counts eventCounts, script func(*world)) {
	counts["runs"]++
	synctest.Test(t, func(t *testing.T) {
		cryptotest.SetGlobalRandom(t, seed)
		w := newWorld(t, seed, counts)
		defer w.close()
		script(w)
	})
}

// eachSeed runs a script with the first few seeds. If GRAFT_SEED is set it uses
// that seed, and if GRAFT_SOAK is set it uses new seeds for that long.
func eachSeed(t *testing.T, few uint64, script func(*world)) eventCounts {
	first := uint64(1)
	more := func(done uint64) bool { return done < few || long && done < 30*few }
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
	counts := eventCounts{}
	defer func() {
		if testing.Verbose() {
			t.Logf("seeds from %d:\n%v", first, counts)
		}
	}()
	for done := uint64(0); more(done); done++ {
		runInWorld(t, first+done, counts, script)
	}
	return counts
}

func (c eventCounts) String() string {
	var text strings.Builder
	faults := 0
	for _, name := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&text, "%9d %s\n", c[name], name)
		if strings.HasPrefix(name, "fault: ") {
			faults += c[name]
		}
	}
	return text.String() + fmt.Sprintf("%9d crashes and faults in all", faults)
}
