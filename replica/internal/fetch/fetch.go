package replica

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

const (
	// fetchPages is the most pages of one fetch. What was pushed in order has
	// that many in a segment, so fetches begin at its multiples where they can.
	fetchPages = 1024

	// The bytes that all fetches may have under way: those that a reader waits
	// for, and those that run ahead of one.
	demandBudget = 40 << 20
	aheadBudget  = 48 << 20

	// outagePatience is how long a read waits for a remote that is away.
	outagePatience = 30 * time.Second
)

// A want is a reader's wish for one page.
type want struct {
	page  uint32
	place place
	plan  *readPlan
}

// A fetch downloads pages of one snapshot, for all who want them.
type fetch struct {
	at    graft.Snapshot
	pages *roaring.Bitmap
	ahead bool // has its share of the read-ahead budget already
	done  chan struct{}

	// The volume's mu guards these until done is closed.
	current *roaring.Bitmap // the pages to come that the newest commit still has in this version
	wants   []want
	cached  *roaring.Bitmap // the pages that it has put into the table
}

func newFetch(at graft.Snapshot) *fetch {
	return &fetch{at: at, pages: roaring.New(), current: roaring.New(), cached: roaring.New(), done: make(chan struct{})}
}

func (f *fetch) size() int64 { return int64(f.pages.GetCardinality()) * graft.PageSize }

// fetchingLocked returns the fetch that will bring the newest commit's page.
func (v *Volume) fetchingLocked(page uint32) *fetch {
	for _, f := range v.fetches {
		if f.current.Contains(page) {
			return f
		}
	}
	return nil
}

// demandLocked joins each want to a fetch.
func (v *Volume) demandLocked(wants []want) {
	var started []*fetch
	var last, own *fetch
	for _, w := range wants {
		var f *fetch
		if w.place.newest {
			if last == nil || !last.current.Contains(w.page) {
				last = v.fetchingLocked(w.page)
			}
			f = last
		}
		if f == nil {
			if own == nil || own.at != w.place.at || own.pages.GetCardinality() == fetchPages {
				own = newFetch(w.place.at)
				started = append(started, own)
			}
			own.pages.Add(w.page)
			if w.place.newest {
				own.current.Add(w.page)
			}
			f = own
		}
		f.wants = append(f.wants, w)
		w.plan.wanted.Add(1)
	}
	for _, f := range started {
		v.startLocked(f)
	}
}

// endLocked fails the wants that are left.
func (f *fetch) endLocked(err error) {
	if errors.Is(err, io.EOF) { // a reader would take a closed connection for the file's end
		err = fmt.Errorf("%w: %s", graft.ErrUnavailable, err.Error())
	}
	for _, w := range f.wants {
		if w.plan.unfetched == nil {
			w.plan.unfetched = fmt.Errorf("fetching page %d: %w", w.page, err)
		}
		w.plan.wanted.Done()
	}
	f.wants = nil
	close(f.done)
}

func (v *Volume) startLocked(f *fetch) {
	if v.ctx.Err() != nil {
		if f.ahead {
			v.store.aheadBudget.Release(f.size())
		}
		f.endLocked(ErrClosed)
		return
	}
	repeat := v.link.gaveUp.covers(f.pages)
	v.fetches = append(v.fetches, f)
	v.tasks.Go(func() {
		var err error
		if repeat {
			err = v.fetchOnce(f)
		} else {
			err = v.fetchPatiently(f)
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.fetches = slices.DeleteFunc(v.fetches, func(other *fetch) bool { return other == f })
		if !repeat && len(f.wants) > 0 && errors.Is(err, graft.ErrUnavailable) {
			v.link.gaveUp.add(f.pages)
		}
		f.endLocked(err)
	})
}

// withBudget runs a fetch's downloads within its share of the bytes under way.
func (v *Volume) withBudget(ctx context.Context, f *fetch, downloads func() error) error {
	budget := v.store.aheadBudget
	if !f.ahead {
		budget = v.store.demandBudget
		if err := budget.Acquire(ctx, f.size()); err != nil {
			return err
		}
	}
	defer budget.Release(f.size())
	return downloads()
}

// fetchPatiently tries until no page has come for outagePatience. It lets each
// try run to its end, as only the remote can tell a slow link from a dead one.
func (v *Volume) fetchPatiently(f *fetch) error {
	moved := time.Now()
	return v.withBudget(v.ctx, f, func() error {
		left, retry := f.pages.Clone(), newBackoff(time.Second)
		for {
			err := v.download(v.ctx, f.at, left, func(d delivery) error {
				moved = time.Now()
				v.distribute(f, d)
				return nil
			})
			if !errors.Is(err, graft.ErrUnavailable) || !v.stillWanted(f) || time.Since(moved) >= outagePatience || !sleep(v.ctx, retry()) {
				return err
			}
		}
	})
}

// fetchOnce only finds out whether the remote has come back this moment.
func (v *Volume) fetchOnce(f *fetch) error {
	ctx, cancel := context.WithTimeout(v.ctx, repeatPatience)
	defer cancel()
	err := v.withBudget(ctx, f, func() error {
		return v.download(ctx, f.at, f.pages.Clone(), func(d delivery) error {
			v.distribute(f, d)
			return nil
		})
	})
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("%w: no answer for %v", graft.ErrUnavailable, outagePatience)
	}
	return err
}

// distribute gives pages to those who wait for them, and to the cache.
func (v *Volume) distribute(f *fetch, d delivery) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f.wants = slices.DeleteFunc(f.wants, func(w want) bool {
		data, ok := d.find(w.page)
		if ok {
			copy(w.plan.into(w.page, 1), data)
			w.plan.wanted.Done()
		}
		return ok
	})
	d = slices.DeleteFunc(d, func(p remote.Page) bool { return !f.current.CheckedRemove(uint32(p.Index)) })
	// Pages that cannot be cached are fetched again for the next reader.
	_ = v.cacheLocked(d, func(r run) error {
		err := v.table.put(r)
		if err == nil {
			f.cached.AddRange(uint64(r.first), r.end())
		}
		return err
	})
}

func (v *Volume) stillWanted(f *fetch) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(f.wants) == 0 {
		f.current.Clear() // so that no reader joins a fetch that has given up
	}
	return len(f.wants) > 0
}
