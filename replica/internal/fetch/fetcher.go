// Package fetch gets the pages that a replica lacks from the remote. It lets
// concurrent readers share a download, retries during an outage, limits the bytes
// in flight, and reads ahead of sequential readers.
package fetch

import (
	"context"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/retry"
)

const (
	// MaxPages is the most pages in one fetch. Pages that were pushed in order
	// are stored that many to a segment, so fetches start at multiples of it
	// where they can.
	MaxPages = 1024

	// DemandBytes limits the bytes in flight of fetches that a reader waits for,
	// and AheadBytes those of fetches that run ahead of a reader.
	DemandBytes = 40 << 20
	AheadBytes  = 48 << 20

	// OutageTimeout is how long a read waits for an unavailable remote.
	// The push that an fsync waits for has the same limit.
	OutageTimeout = 30 * time.Second
)

// A Budget limits the bytes in flight of all the Fetchers that share it.
type Budget struct{ Demand, Ahead *semaphore.Weighted }

// NewBudget returns a Budget of DemandBytes and AheadBytes.
func NewBudget() Budget {
	return Budget{semaphore.NewWeighted(DemandBytes), semaphore.NewWeighted(AheadBytes)}
}

// A DownloadFunc asks the remote once for pages of a snapshot. It passes them to
// deliver as they arrive, and removes them from the set.
type DownloadFunc func(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, deliver func(Batch) error) error

// A Cache is the local copy of the newest commit, which a Fetcher fills. Its
// methods are called with Options.CacheLock held, and must not call the Fetcher.
type Cache interface {
	// Missing returns the pages in [first, end) that only the remote has,
	// and the snapshot to read them at.
	Missing(first, end uint64) (*roaring.Bitmap, graft.Snapshot, error)
	// Store keeps as many of the pages as it can, and adds those to stored.
	Store(pages Batch, stored *roaring.Bitmap)
}

// Options set up a Fetcher. All fields are required.
type Options struct {
	Download DownloadFunc
	Cache    Cache
	// CacheLock keeps the newest commit from changing. The Fetcher holds it while
	// it delivers pages, and callers hold it for Request, ReadAhead, Prefetch and
	// Invalidate. So a page cannot arrive between a cache miss and the Request,
	// and a page that a commit has replaced is never stored.
	CacheLock sync.Locker
	Budget    Budget
	// Backoff sets the pauses between downloads while the remote is unavailable.
	Backoff retry.Backoff
	// ErrClosed is the error for pages that are requested after the context has ended.
	ErrClosed error
}

// A Fetcher fetches the pages of one volume.
type Fetcher struct {
	ctx     context.Context
	opts    Options
	running sync.WaitGroup

	// mu guards the fields below, and the mutable fields of each fetch and
	// Waiter. It is taken after CacheLock, and not held during a download.
	mu       sync.Mutex
	fetches  []*fetch
	streams  streams
	timeouts recentTimeouts
}

// New returns a Fetcher that works until ctx ends.
func New(ctx context.Context, opts Options) *Fetcher { return &Fetcher{ctx: ctx, opts: opts} }

// Wait returns when all fetches have ended. Call it after the context has ended.
func (f *Fetcher) Wait() {
	// A fetch is started under the lock. So after this, none can be about to start.
	f.mu.Lock()
	f.mu.Unlock() //nolint:staticcheck // the empty critical section is a barrier
	f.running.Wait()
}

// A Want is a reader's request for one page.
type Want struct {
	Page uint32
	At   graft.Snapshot
	// Newest says that the newest commit has this version of the page. Only such
	// a page is stored in the Cache, and shared with other readers.
	Newest bool
	// Dst receives the page.
	Dst []byte

	waiter *Waiter
}

// A Waiter lets a reader wait for the pages that it has requested.
type Waiter struct {
	remaining sync.WaitGroup // counts the pages that a fetch may still write to
	err       error
}

// Wait returns when every page has arrived or failed, with the first error.
func (w *Waiter) Wait() error {
	w.remaining.Wait()
	return w.err
}

// Request adds each want to a fetch that will bring its page, and starts new
// fetches where there is none. The caller holds CacheLock, and calls
// waiter.Wait after releasing it.
func (f *Fetcher) Request(wants []Want, waiter *Waiter) {
	if len(wants) == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	var created []*fetch
	var shared, own *fetch
	for _, w := range wants {
		var target *fetch
		if w.Newest {
			if shared == nil || !shared.current.Contains(w.Page) {
				shared = f.findLocked(w.Page)
			}
			target = shared
		}
		if target == nil {
			if own == nil || own.at != w.At || own.pages.GetCardinality() == MaxPages {
				own = newFetch(w.At, roaring.New())
				created = append(created, own)
			}
			own.pages.Add(w.Page)
			if w.Newest {
				own.current.Add(w.Page)
			}
			target = own
		}
		w.waiter = waiter
		target.wants = append(target.wants, w)
		waiter.remaining.Add(1)
	}
	for _, job := range created {
		f.startLocked(job)
	}
}

// Prefetch starts a fetch of the pages in [first, end) that are neither in the
// Cache nor being fetched. The caller holds CacheLock. After releasing
// it, the caller may call wait, which returns the pages that the fetch stored.
// Prefetch reports no errors: a Request for the other pages will.
func (f *Fetcher) Prefetch(first, end uint64) (wait func() *roaring.Bitmap) {
	f.mu.Lock()
	defer f.mu.Unlock()
	job, _ := f.planMissingLocked(first, end)
	if job == nil {
		return roaring.New
	}
	f.startLocked(job)
	return func() *roaring.Bitmap {
		<-job.done
		return job.stored
	}
}

// Invalidate says that the pages are changing in the newest commit. Fetches in
// progress still deliver the old versions to the readers that wait for them, but
// do not store them or take new readers. The caller holds CacheLock.
func (f *Fetcher) Invalidate(pages *roaring.Bitmap) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, job := range f.fetches {
		job.current.AndNot(pages)
	}
}

// findLocked returns the fetch that will bring the newest version of a page, or nil.
func (f *Fetcher) findLocked(page uint32) *fetch {
	for _, job := range f.fetches {
		if job.current.Contains(page) {
			return job
		}
	}
	return nil
}

// planMissingLocked returns a fetch, not yet started, of the pages in
// [first, end) that are neither in the Cache nor being fetched. It returns nil if
// there are none.
func (f *Fetcher) planMissingLocked(first, end uint64) (*fetch, error) {
	missing, at, err := f.opts.Cache.Missing(first, end)
	if err != nil {
		return nil, err
	}
	for _, job := range f.fetches {
		missing.AndNot(job.current)
	}
	if missing.IsEmpty() {
		return nil, nil
	}
	return newFetch(at, missing), nil
}
