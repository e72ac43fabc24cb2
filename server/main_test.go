package server

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
)

func TestMain(m *testing.M) {
	// The zstd codecs create channels when they are first used. That must not happen
	// inside a synctest bubble, or no other test could use the channels.
	if err := writeAndReadOnePage(context.Background()); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func writeAndReadOnePage(ctx context.Context) error {
	s, err := New(memstore.New(), Options{})
	if err != nil {
		return err
	}
	defer s.Close()
	id := graft.NewVolumeID()
	if _, err := s.Create(ctx, id, ""); err != nil {
		return err
	}
	content := Content{0: 2}
	segments, err := s.WritePages(ctx, id, content.Pages())
	if err != nil {
		return err
	}
	head, err := s.Commit(ctx, remote.CommitRequest{Base: graft.Snapshot{Volume: id}, ID: graft.NewCommitID(), Length: graft.PageSize, Segments: segments})
	if err != nil {
		return err
	}
	_, err = s.ReadPages(ctx, head, content.Set(), discard)
	return err
}

// scaled returns the size of a run: small in CI, and large with GRAFT_LONG=1.
func scaled(short, long int) int {
	if os.Getenv("GRAFT_LONG") != "" {
		return long
	}
	return short
}

// tinyOptions makes a few pages and commits fill many segments, parts and indexes.
var tinyOptions = Options{IndexCommits: 3, PartExtents: 3, SegmentSize: 64 << 10}

func open(t testing.TB, store objstore.Store, opts Options) *Server {
	t.Helper()
	s, err := New(store, opts)
	Must(t, err)
	t.Cleanup(func() { Must(t, s.Close()) })
	return s
}

var errInjected = fmt.Errorf("%w: injected", graft.ErrUnavailable)

func listObjects(t testing.TB, store objstore.Store, prefix string) (found []objstore.Object) {
	t.Helper()
	for object, err := range store.List(t.Context(), prefix, 0) {
		Must(t, err)
		found = append(found, object)
	}
	return found
}

func storedBytes(t testing.TB, store objstore.Store, prefix string) (n int64) {
	for _, object := range listObjects(t, store, prefix) {
		n += object.Size
	}
	return n
}

// beforeRequest returns a view of store that calls event once, just before the first
// request of that kind whose key contains part.
func beforeRequest(store *memstore.Store, op memstore.Op, part string, event func()) *memstore.Store {
	var once sync.Once
	return store.WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
		if req.Op == op && strings.Contains(req.Key, part) {
			once.Do(event)
		}
		return act()
	})
}

// roundTrip is how long a recorded request takes. On a fake clock, the time that has passed
// therefore tells how many requests were made one after another.
const roundTrip = 20 * time.Millisecond

// A requestRecorder records the requests that pass through it.
type requestRecorder struct {
	mu       sync.Mutex // guards the fields below
	requests []memstore.Request
	since    time.Time
}

func recordRequests(store *memstore.Store) (*memstore.Store, *requestRecorder) {
	m := &requestRecorder{since: time.Now()}
	return store.WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
		time.Sleep(roundTrip)
		err := act()
		m.mu.Lock()
		defer m.mu.Unlock()
		m.requests = append(m.requests, *req)
		return err
	}), m
}

// A requestLog has the requests since the previous call of take.
type requestLog struct {
	requests   []memstore.Request
	roundTrips int
	bytes      int
}

func (m *requestRecorder) take() requestLog {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := requestLog{requests: m.requests, roundTrips: int((time.Since(m.since) + roundTrip - 1) / roundTrip)}
	for _, req := range m.requests {
		r.bytes += req.Bytes
	}
	m.requests = nil
	m.since = time.Now()
	return r
}

// count counts the requests under a prefix: those of the given kinds, or all if none is given.
func (r requestLog) count(prefix string, ops ...memstore.Op) (n int) {
	for _, req := range r.requests {
		if strings.HasPrefix(req.Key, prefix) && (len(ops) == 0 || slices.Contains(ops, req.Op)) {
			n++
		}
	}
	return n
}

func (r requestLog) puts() int { return r.count("", memstore.Create, memstore.Put) }

func atMost[T int | int64](t testing.TB, what string, got, limit T) {
	t.Helper()
	t.Logf("%s: %d", what, got)
	if got > limit {
		t.Errorf("%s: %d, want at most %d", what, got, limit)
	}
}

func errorMentions(t testing.TB, err error, what string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), what) {
		t.Fatalf("the error %v does not name %s", err, what)
	}
}
