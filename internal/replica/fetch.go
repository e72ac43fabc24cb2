package replica

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/remote"
	"graft/internal/replica/record"
)

const (
	// fetchPages is the most pages of one fetch.
	fetchPages = 512

	// The memory of all fetches: those that a reader waits for, and those that
	// run ahead of one.
	demandBudget = 24 << 20
	aheadBudget  = 32 << 20

	// outagePatience is how long a read waits for a remote that is away.
	outagePatience = 30 * time.Second
)

// A want is a reader's wish for one page.
type want struct {
	page  uint32
	place place
	dst   []byte
	fetch *fetch
}

// A fetch downloads pages of one snapshot, for all who want them.
type fetch struct {
	at    graft.Snapshot
	pages *roaring.Bitmap
	ahead bool // has its memory from the read-ahead budget already
	done  chan struct{}

	// The volume's mu guards these until done is closed.
	current *roaring.Bitmap // the pages that the newest commit still has in this version
	wants   []want
	got     *roaring.Bitmap
	err     error
}

func newFetch(at graft.Snapshot) *fetch {
	return &fetch{at: at, pages: roaring.New(), current: roaring.New(), got: roaring.New(), done: make(chan struct{})}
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

// demandLocked joins each want to a fetch, and returns those to wait for.
func (v *Volume) demandLocked(wants []want) (waits []*fetch) {
	var started []*fetch
	var last, own *fetch
	for i := range wants {
		w := &wants[i]
		if w.place.newest {
			if last == nil || !last.current.Contains(w.page) {
				last = v.fetchingLocked(w.page)
			}
			w.fetch = last
		}
		if w.fetch == nil {
			if own == nil || own.at != w.place.at || own.pages.GetCardinality() == fetchPages {
				own = newFetch(w.place.at)
				started = append(started, own)
			}
			own.pages.Add(w.page)
			if w.place.newest {
				own.current.Add(w.page)
			}
			w.fetch = own
		}
		w.fetch.wants = append(w.fetch.wants, *w)
		if !slices.Contains(waits, w.fetch) {
			waits = append(waits, w.fetch)
		}
	}
	for _, f := range started {
		v.startLocked(f)
	}
	return waits
}

// await returns once no fetch will write to the plan's memory any more.
func (p *readPlan) await() error {
	for _, f := range p.waits {
		<-f.done
	}
	for _, w := range p.wants {
		if w.fetch.got.Contains(w.page) {
			continue
		}
		err := w.fetch.err
		if errors.Is(err, io.EOF) { // a reader would take a closed connection for the file's end
			err = fmt.Errorf("%w: %s", graft.ErrUnavailable, err.Error())
		}
		return fmt.Errorf("fetching page %d: %w", w.page, err)
	}
	return nil
}

func (v *Volume) startLocked(f *fetch) {
	if v.ctx.Err() != nil {
		if f.ahead {
			v.store.aheadBudget.Release(f.size())
		}
		f.err = ErrClosed
		close(f.done)
		return
	}
	// The kernel repeats a failed read at once, and should not wait twice.
	deadline := time.Now()
	if time.Since(v.link.gaveUp) > time.Second {
		deadline = deadline.Add(outagePatience)
	}
	v.fetches = append(v.fetches, f)
	v.tasks.Go(func() { v.runFetch(f, deadline) })
}

func (v *Volume) runFetch(f *fetch, deadline time.Time) {
	budget := v.store.aheadBudget
	var err error
	if !f.ahead {
		budget = v.store.demandBudget
		err = budget.Acquire(v.ctx, f.size())
	}
	d := download{pages: f.pages, got: roaring.New()}
	if err == nil {
		defer budget.Release(f.size())
		defer d.free()
		retry := newBackoff(time.Second)
		for {
			err = v.download(v.ctx, f.at, &d)
			if !errors.Is(err, graft.ErrUnavailable) || !v.keepTrying(f, deadline) || !sleep(v.ctx, retry()) {
				break
			}
		}
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	for _, w := range f.wants {
		if d.got.Contains(w.page) {
			copy(w.dst, d.page(w.page))
		}
	}
	f.current.And(d.got)
	// Pages that cannot be cached are still good to those who wait for them.
	_ = v.cacheLocked(&d, f.current, v.table.put)
	f.got, f.err, f.wants = d.got, err, nil
	v.fetches = slices.DeleteFunc(v.fetches, func(other *fetch) bool { return other == f })
	close(f.done)
}

func (v *Volume) keepTrying(f *fetch, deadline time.Time) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(f.wants) == 0 {
		f.current.Clear() // so that no reader joins a fetch that has given up
		return false
	}
	if time.Now().Before(deadline) {
		return true
	}
	if time.Since(v.link.gaveUp) > time.Second {
		v.link.gaveUp = time.Now()
	}
	return false
}

// A download is up to fetchPages pages in memory.
type download struct {
	pages, got *roaring.Bitmap
	buf        []byte
	pooled     *[fetchPages * graft.PageSize]byte
}

var downloadBuffers = sync.Pool{New: func() any { return new([fetchPages * graft.PageSize]byte) }}

func (d *download) page(page uint32) []byte {
	start := int(d.pages.Rank(page)-1) * graft.PageSize
	return d.buf[start : start+graft.PageSize]
}

func (d *download) allocate() {
	switch n := d.pages.GetCardinality(); {
	case d.buf != nil:
	case n > fetchPages/2:
		d.pooled = downloadBuffers.Get().(*[fetchPages * graft.PageSize]byte)
		d.buf = d.pooled[:]
	default:
		d.buf = make([]byte, n*graft.PageSize)
	}
}

func (d *download) free() {
	if d.pooled != nil {
		downloadBuffers.Put(d.pooled)
	}
}

// download asks the remote once for the pages that d still lacks, none of
// which may be a hole.
func (v *Volume) download(ctx context.Context, at graft.Snapshot, d *download) error {
	r, err := v.remote()
	if err != nil {
		return err
	}
	d.allocate()
	n, err := r.ReadPages(ctx, at, roaring.AndNot(d.pages, d.got), func(p remote.Page) error {
		if !d.pages.Contains(uint32(p.Index)) || len(p.Data) != graft.PageSize {
			return fmt.Errorf("%w: the remote sent page %d, which was not asked for", graft.ErrDamaged, p.Index)
		}
		copy(d.page(uint32(p.Index)), p.Data)
		d.got.Add(uint32(p.Index))
		return nil
	})
	if err == nil && !d.got.Equals(d.pages) {
		err = fmt.Errorf("%w: commit %d in the remote lacks page %d", graft.ErrDamaged, at.LSN, roaring.AndNot(d.pages, d.got).Minimum())
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.link.fetched += n
	v.link.stranded = v.link.stranded || errors.Is(err, graft.ErrGone) && at == v.base
	v.link.note(ctx, fetching, err)
	return err
}

// cacheLocked writes some of the downloaded pages to a cache file.
func (v *Volume) cacheLocked(d *download, pages *roaring.Bitmap, put func(run) error) error {
	if v.failed != nil || pages.IsEmpty() {
		return v.failed
	}
	if err := v.store.space.take(int64(pages.GetCardinality()) * record.PageSize); err != nil {
		return err
	}
	for batch := range slices.Chunk(pages.ToArray(), chunkPages) {
		if err := v.cache.begin(); err != nil {
			return err
		}
		var rs runs
		for _, page := range batch {
			rs = v.cache.addPage(rs, page, d.page(page))
		}
		if err := v.cache.flush(); err != nil {
			return err
		}
		for _, r := range rs {
			if err := put(r); err != nil {
				return err
			}
		}
	}
	return nil
}
