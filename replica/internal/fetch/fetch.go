package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/retry"
	"graft/remote"
)

// A fetch downloads a set of pages of one snapshot, for all readers that want them.
type fetch struct {
	at    graft.Snapshot
	pages *roaring.Bitmap
	ahead bool // it is read-ahead, and already holds its share of Budget.Ahead
	done  chan struct{}
	// stored has the pages that went into the Cache. Only the fetch's goroutine
	// uses it until done is closed.
	stored *roaring.Bitmap

	// Fetcher.mu guards the fields below.

	// current has the pages that have not arrived yet, and whose version is
	// still that of the newest commit.
	current *roaring.Bitmap
	wants   []Want
}

// newFetch returns a fetch of pages of the newest commit.
func newFetch(at graft.Snapshot, pages *roaring.Bitmap) *fetch {
	return &fetch{at: at, pages: pages, current: pages.Clone(), stored: roaring.New(), done: make(chan struct{})}
}

func (job *fetch) size() int64 { return int64(job.pages.GetCardinality()) * graft.PageSize }

// finish fails the wants whose pages have not arrived.
func (job *fetch) finish(err error) {
	if errors.Is(err, io.EOF) { // a reader would take a closed connection for the end of the file
		err = fmt.Errorf("%w: %s", graft.ErrUnavailable, err.Error())
	}
	for _, w := range job.wants {
		if w.waiter.err == nil {
			w.waiter.err = fmt.Errorf("fetching page %d: %w", w.Page, err)
		}
		w.waiter.remaining.Done()
	}
	job.wants = nil
	close(job.done)
}

func (f *Fetcher) startLocked(job *fetch) {
	if f.ctx.Err() != nil {
		if job.ahead {
			f.opts.Budget.Ahead.Release(job.size())
		}
		job.finish(f.opts.ErrClosed)
		return
	}
	repeat := f.timeouts.includesAny(job.pages)
	f.fetches = append(f.fetches, job)
	f.running.Go(func() {
		var err error
		if repeat {
			err = f.downloadOnce(job)
		} else {
			err = f.downloadWithRetries(job)
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		f.fetches = slices.DeleteFunc(f.fetches, func(other *fetch) bool { return other == job })
		if !repeat && len(job.wants) > 0 && errors.Is(err, graft.ErrUnavailable) {
			f.timeouts.add(job.pages)
		}
		job.finish(err)
	})
}

// withBudget runs download while the fetch holds its share of the Budget.
func (f *Fetcher) withBudget(ctx context.Context, job *fetch, download func() error) error {
	budget := f.opts.Budget.Ahead
	if !job.ahead {
		budget = f.opts.Budget.Demand
		if err := budget.Acquire(ctx, job.size()); err != nil {
			return err
		}
	}
	defer budget.Release(job.size())
	return download()
}

// downloadWithRetries retries until no page has arrived for OutageTimeout. It
// never cancels a download, because only the remote can tell a slow connection
// from a dead one.
func (f *Fetcher) downloadWithRetries(job *fetch) error {
	lastArrival := time.Now()
	return f.withBudget(f.ctx, job, func() (err error) {
		remaining := job.pages.Clone()
		for range retry.Attempts(f.ctx, f.opts.Backoff) {
			err = f.opts.Download(f.ctx, job.at, remaining, func(pages Batch) error {
				lastArrival = time.Now()
				f.deliver(job, pages)
				return nil
			})
			if !errors.Is(err, graft.ErrUnavailable) || f.abandonIfUnwanted(job) || time.Since(lastArrival) >= OutageTimeout {
				break
			}
		}
		return err
	})
}

// downloadOnce is for pages whose fetch has just timed out. It waits only long
// enough to notice that the remote has come back.
func (f *Fetcher) downloadOnce(job *fetch) error {
	ctx, cancel := context.WithTimeout(f.ctx, RepeatTimeout)
	defer cancel()
	err := f.withBudget(ctx, job, func() error {
		return f.opts.Download(ctx, job.at, job.pages.Clone(), func(pages Batch) error {
			f.deliver(job, pages)
			return nil
		})
	})
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		// The program has waited through the earlier fetch too, so report that time.
		return fmt.Errorf("%w: no answer for %v", graft.ErrUnavailable, OutageTimeout)
	}
	return err
}

// deliver gives pages to the readers that wait for them, and then to the Cache.
// A page that the Cache cannot store is fetched again for the next reader.
func (f *Fetcher) deliver(job *fetch, pages Batch) {
	f.opts.CacheLock.Lock()
	defer f.opts.CacheLock.Unlock()

	f.mu.Lock()
	job.wants = slices.DeleteFunc(job.wants, func(w Want) bool {
		data, ok := pages.find(w.Page)
		if ok {
			copy(w.Dst, data)
			w.waiter.remaining.Done()
		}
		return ok
	})
	pages = slices.DeleteFunc(pages, func(p remote.Page) bool { return !job.current.CheckedRemove(uint32(p.Index)) })
	f.mu.Unlock()

	f.opts.Cache.Store(pages, job.stored)
}

// abandonIfUnwanted reports whether no reader waits for the fetch. If so, it also
// keeps later readers from joining the fetch.
func (f *Fetcher) abandonIfUnwanted(job *fetch) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(job.wants) > 0 {
		return false
	}
	job.current.Clear()
	return true
}
