package replica

import (
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/fetch"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/pagetable"
)

// pageCache is the fetch.Cache of a volume. Its methods are called with localState.mu held.
type pageCache struct{ local *localState }

func (c pageCache) Missing(first, end uint64) (*roaring.Bitmap, graft.Snapshot, error) {
	l := c.local
	missing := pageset.Within(l.present, first, end)
	missing.AndNot(l.dirty)
	err := l.table.Visit(first, end, func(r extent.Run) { missing.RemoveRange(r.Start(), r.End()) })
	return missing, l.base, err
}

func (c pageCache) Store(pages fetch.Batch, stored *roaring.Bitmap) {
	runs, err := c.local.appendToCacheLocked(pages)
	if err != nil {
		return
	}
	for _, r := range runs {
		if c.local.table.Put(r) != nil {
			return
		}
		stored.AddRange(r.Start(), r.End())
	}
}

// appendToCacheLocked writes pages to a cache file. The caller must put the runs
// into the table or pin them before it releases mu, or the file could be deleted.
func (l *localState) appendToCacheLocked(pages fetch.Batch) (runs extent.Runs, err error) {
	err = l.log.AppendToCache(len(pages), func(a *pagelog.Appender) {
		for _, p := range pages {
			runs = a.AddPage(runs, uint32(p.Index), p.Data)
		}
	})
	return runs, err
}

// stageLocked writes pages that the newest commit does not have yet to a cache
// file, and pins them.
func (l *localState) stageLocked(pages fetch.Batch, staged *pagetable.Pinned) error {
	runs, err := l.appendToCacheLocked(pages)
	if err == nil {
		staged.Put(runs...)
	}
	return err
}

// readHistory remembers which pages programs have read since those pages last
// changed. Eviction and pulls use it to guess what will be read next.
type readHistory struct {
	once  *roaring.Bitmap // read at least once
	again *roaring.Bitmap // read more than once

	hits, misses, repaired uint64 // in pages

	// wantsPagesWithPull says that the latest remote commit was another client's,
	// and changed pages that this client reads. The next one probably will too.
	wantsPagesWithPull bool
}

func newReadHistory() readHistory { return readHistory{once: roaring.New(), again: roaring.New()} }

func (h *readHistory) add(first, end uint64) {
	if h.once.IntersectsWithInterval(first, end) {
		h.again.AddRange(first, end)
	}
	h.once.AddRange(first, end)
}

func (h *readHistory) forget(first, end uint64) {
	h.once.RemoveRange(first, end)
	h.again.RemoveRange(first, end)
}
