package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/record"
)

// deliveryPages is how many pages of a download are in memory at a time. So few
// stay in the processor's cache on their way to the disk.
const deliveryPages = 64

var deliveryBuffers = sync.Pool{New: func() any { return new([deliveryPages * graft.PageSize]byte) }}

// A delivery is some pages of a download, in ascending order. Their memory is
// lent for one call.
type delivery []remote.Page

// deliveryOf makes one of pages that came unasked, as far as they are in the set.
func deliveryOf(pages []remote.Page, set *roaring.Bitmap) delivery {
	d := slices.DeleteFunc(delivery(pages), func(p remote.Page) bool { return !set.Contains(uint32(p.Index)) })
	d.sort()
	return slices.CompactFunc(d[:min(len(d), deliveryPages)], func(a, b remote.Page) bool { return a.Index == b.Index })
}

func (d delivery) sort() {
	slices.SortFunc(d, func(a, b remote.Page) int { return cmp.Compare(a.Index, b.Index) })
}

func (d delivery) find(page uint32) ([]byte, bool) {
	i, ok := slices.BinarySearchFunc(d, pageset.Index(page), func(p remote.Page, i pageset.Index) int { return cmp.Compare(p.Index, i) })
	if !ok {
		return nil, false
	}
	return d[i].Data, true
}

// A pageLender is a remote that may have a volume's pages read from another.
type pageLender interface {
	PageSource(graft.VolumeID) remote.Remote
}

// pageSource returns the remote from which to read the pages of a commit. A lent one
// may be a backup. Its lender has checked it only against the base of a live volume
// that is not doubted. For any other, it must show that it has the commit.
func (v *Volume) pageSource(ctx context.Context, own remote.Remote, at graft.Snapshot) remote.Remote {
	lender, ok := own.(pageLender)
	if !ok {
		return own
	}
	lent := lender.PageSource(at.Volume)
	if lent != own && (v.doubted.Load() || v.fixed) && findCommit(ctx, lent, at) != nil {
		return own
	}
	return lent
}

// download asks the remote once for the pages, none of which may be a hole. It
// hands them to take as they come, and takes them out of the set.
func (v *Volume) download(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, take func(delivery) error) error {
	r, err := v.remote()
	if err != nil {
		return err
	}
	r = v.pageSource(ctx, r, at)
	defer v.shareDoubt()
	if err := v.checkSameHistory(ctx, r, at); err != nil {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.link.note(ctx, fetching, err)
		return err
	}
	var buf []byte
	if n := pages.GetCardinality(); n <= deliveryPages/8 {
		buf = make([]byte, n*graft.PageSize)
	} else {
		pooled := deliveryBuffers.Get().(*[deliveryPages * graft.PageSize]byte)
		defer deliveryBuffers.Put(pooled)
		buf = pooled[:]
	}
	d := make(delivery, 0, len(buf)/graft.PageSize)
	var refused error
	deliver := func() {
		if len(d) > 0 && refused == nil {
			d.sort()
			refused, d = take(d), d[:0]
		}
	}
	n, err := r.ReadPages(ctx, at, pages.Clone(), func(p remote.Page) error {
		if len(p.Data) != graft.PageSize || !pages.CheckedRemove(uint32(p.Index)) {
			return fmt.Errorf("%w: the remote sent page %d, which was not asked for", graft.ErrDamaged, p.Index)
		}
		slot := buf[len(d)*graft.PageSize:][:graft.PageSize]
		copy(slot, p.Data)
		if d = append(d, remote.Page{Index: p.Index, Data: slot}); len(d) == cap(d) {
			deliver()
		}
		return refused
	})
	deliver()
	if err == nil && !pages.IsEmpty() {
		err = fmt.Errorf("%w: commit %d in the remote lacks page %d", graft.ErrDamaged, at.LSN, pages.Minimum())
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.link.fetched += n; refused != nil {
		return refused
	}
	if errors.Is(err, graft.ErrGone) && at == v.base {
		v.link.verdict.stranded = true
	}
	v.link.note(ctx, fetching, err)
	return err
}

// cacheLocked writes the pages to a cache file.
func (v *Volume) cacheLocked(d delivery, put func(run) error) error {
	if v.failed != nil || len(d) == 0 {
		return v.failed
	}
	if err := v.store.space.take(int64(len(d)) * record.PageSize); err != nil {
		return err
	}
	if err := v.cache.begin(); err != nil {
		return err
	}
	var rs runs
	for _, p := range d {
		rs = v.cache.addPage(rs, uint32(p.Index), p.Data)
	}
	if err := v.cache.flush(); err != nil {
		return err
	}
	for _, r := range rs {
		if err := put(r); err != nil {
			return err
		}
	}
	return nil
}
