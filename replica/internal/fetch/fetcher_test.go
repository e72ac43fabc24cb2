package fetch

import (
	"context"
	"errors"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/retry"
	"graft/remote"
)

const volumePages = 1 << 16

var errClosed = errors.New("closed")

// A fakeRemote serves pages whose first byte is the snapshot's LSN. Each call takes a second.
type fakeRemote struct {
	mu    sync.Mutex // guards the fields below
	calls []*roaring.Bitmap
	err   error
	omit  *roaring.Bitmap
}

func (r *fakeRemote) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	r.mu.Lock()
	r.calls = append(r.calls, pages.Clone())
	err := r.err
	pages.AndNot(r.omit)
	r.mu.Unlock()
	if !retry.Sleep(ctx, time.Second) {
		return 0, ctx.Err()
	}
	data := make([]byte, graft.PageSize)
	data[0] = byte(at.LSN)
	for it := pages.Iterator(); it.HasNext() && err == nil; {
		err = each(remote.Page{Index: pageset.Index(it.Next()), Data: data})
	}
	return 0, err
}

func (r *fakeRemote) failWith(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = err
}

// A fakeCache is a volume at commit 1. It remembers which pages were stored.
type fakeCache struct {
	sync.Mutex
	has *roaring.Bitmap
}

func (c *fakeCache) Missing(first, end uint64) (*roaring.Bitmap, graft.Snapshot, error) {
	return roaring.AndNot(pageset.Range(first, min(end, volumePages)), c.has), graft.Snapshot{LSN: 1}, nil
}

func (c *fakeCache) Store(pages Batch, stored *roaring.Bitmap) {
	for _, p := range pages {
		c.has.Add(uint32(p.Index))
		stored.Add(uint32(p.Index))
	}
}

type testFetcher struct {
	*Fetcher
	remote *fakeRemote
	cache  *fakeCache
	cancel context.CancelFunc
}

// withFetcher runs a test on a fake clock, and then checks that the budget was returned.
func withFetcher(t *testing.T, test func(*testing.T, testFetcher)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		f := testFetcher{remote: &fakeRemote{omit: roaring.New()}, cache: &fakeCache{has: roaring.New()}, cancel: cancel}
		budget := NewBudget()
		f.Fetcher = New(ctx, Options{
			Cache: f.cache, CacheLock: f.cache, Budget: budget, Backoff: retry.Backoff{First: time.Second}, ErrClosed: errClosed,
			Download: func(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, deliver func(Batch) error) error {
				_, err := ReadBatches(ctx, f.remote, at, pages, deliver)
				return err
			},
		})
		test(t, f)
		cancel()
		f.Wait()
		if !budget.Demand.TryAcquire(DemandBytes) || !budget.Ahead.TryAcquire(AheadBytes) {
			t.Error("a part of the budget was not released")
		}
	})
}

// request asks for a page, and returns a function that waits for it and checks it.
func (f testFetcher) request(page uint32, lsn graft.LSN, newest bool) (wait func() error) {
	f.cache.Lock()
	defer f.cache.Unlock()
	var waiter Waiter
	dst := make([]byte, graft.PageSize)
	f.Request([]Want{{Page: page, At: graft.Snapshot{LSN: lsn}, Newest: newest, Dst: dst}}, &waiter)
	return func() error {
		if err := waiter.Wait(); err != nil || dst[0] == byte(lsn) {
			return err
		}
		return errors.New("got another version of the page")
	}
}

func (f testFetcher) readAhead(first, end uint64) {
	f.cache.Lock()
	defer f.cache.Unlock()
	f.ReadAhead(first, end, volumePages, 1<<20)
}

func wantError(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got the error %v, want %v", err, kind)
	}
}

func TestReadersOfTheNewestVersionShareAFetch(t *testing.T) {
	withFetcher(t, func(t *testing.T, f testFetcher) {
		first := f.request(3, 2, true)
		second := f.request(3, 2, true)
		older := f.request(3, 1, false)
		wantError(t, errors.Join(first(), second(), older()), nil)
		if len(f.remote.calls) != 2 {
			t.Errorf("made the calls %v", f.remote.calls)
		}
	})
}

func TestOnlyTheNewestVersionIsStored(t *testing.T) {
	withFetcher(t, func(t *testing.T, f testFetcher) {
		kept := f.request(1, 1, true)
		older := f.request(2, 1, false)
		replaced := f.request(3, 1, true)
		f.Invalidate(roaring.BitmapOf(3))
		wantError(t, errors.Join(kept(), older(), replaced()), nil)
		synctest.Wait()
		if !f.cache.has.Equals(roaring.BitmapOf(1)) {
			t.Errorf("stored %v", f.cache.has)
		}
	})
}

func TestReaderDoesNotJoinAFetchOfAReplacedVersion(t *testing.T) {
	withFetcher(t, func(t *testing.T, f testFetcher) {
		before := f.request(3, 1, true)
		f.Invalidate(roaring.BitmapOf(3))
		after := f.request(3, 2, true)
		wantError(t, errors.Join(before(), after()), nil)
	})
}

func TestOutageIsRetriedUntilTheTimeoutButNotTwice(t *testing.T) {
	withFetcher(t, func(t *testing.T, f testFetcher) {
		f.remote.failWith(graft.ErrUnavailable)
		start := time.Now()
		wantError(t, f.request(0, 1, true)(), graft.ErrUnavailable)
		if waited := time.Since(start); waited < OutageTimeout {
			t.Errorf("gave up after %v", waited)
		}
		synctest.Wait()
		start = time.Now()
		wantError(t, f.request(0, 1, true)(), graft.ErrUnavailable)
		if waited := time.Since(start); waited > RepeatTimeout {
			t.Errorf("the repeated read waited for %v", waited)
		}

		wait := f.request(1, 1, true)
		time.Sleep(OutageTimeout / 2)
		f.remote.failWith(nil)
		wantError(t, wait(), nil)
	})
}

func TestFailedFetchIsNeverTakenForData(t *testing.T) {
	withFetcher(t, func(t *testing.T, f testFetcher) {
		f.remote.omit.Add(0)
		wantError(t, f.request(0, 1, true)(), graft.ErrDamaged)

		f.remote.failWith(io.EOF)
		if err := f.request(1, 1, true)(); err == nil || errors.Is(err, io.EOF) {
			t.Errorf("a closed connection gave %v", err)
		}

		f.cancel()
		wantError(t, f.request(2, 1, true)(), errClosed)
	})
}

func TestReadAheadFollowsTheDirectionOfAStream(t *testing.T) {
	const start = 5000
	for name, step := range map[string]int{"ascending": 8, "descending": -8, "scattered": 100} {
		withFetcher(t, func(t *testing.T, f testFetcher) {
			for i := range 10 {
				first := uint64(start + i*step)
				f.readAhead(first, first+8)
			}
			time.Sleep(time.Minute)
			f.cache.Lock()
			defer f.cache.Unlock()
			if name == "scattered" {
				if !f.cache.has.IsEmpty() {
					t.Errorf("scattered reads fetched %v", f.cache.has)
				}
			} else if !f.cache.has.Contains(uint32(start+12*step)) || f.cache.has.Contains(uint32(start-step)) {
				t.Errorf("%s reads fetched %v", name, f.cache.has)
			}
		})
	}
}

func TestPrefetchSkipsPagesThatAreStoredOrInFlight(t *testing.T) {
	withFetcher(t, func(t *testing.T, f testFetcher) {
		f.cache.has.Add(0)
		inFlight := f.request(1, 1, true)
		f.cache.Lock()
		wait := f.Prefetch(0, 4)
		f.cache.Unlock()
		if stored := wait(); !stored.Equals(roaring.BitmapOf(2, 3)) {
			t.Errorf("stored %v", stored)
		}
		wantError(t, inFlight(), nil)
	})
}
