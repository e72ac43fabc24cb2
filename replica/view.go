package replica

import (
	"iter"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/extent"
	"graft/replica/internal/pagetable"
)

// A View reads one local commit, whatever is committed or pulled later. Until it
// is closed, it keeps the old versions of the pages that have changed since.
type View struct {
	local  *localState
	reader *reader
	lsn    LSN
	length int64

	// localState.mu guards the fields below. A page that is not in changed is the
	// same as in the newest commit. A changed page is read from saved, or else
	// from the snapshot that inRemote lists it under, or else is a hole.
	changed  *roaring.Bitmap
	saved    pagetable.Pinned
	inRemote map[graft.Snapshot]*roaring.Bitmap
	closed   bool
}

// View returns a view of the newest commit, which the caller must close.
func (v *Volume) View() *View {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return v.local.openViewLocked(v.reader)
}

func (l *localState) openViewLocked(r *reader) *View {
	view := &View{
		local: l, reader: r, lsn: l.lsn, length: l.length,
		changed: roaring.New(), saved: *l.table.NewPinned(), inRemote: map[graft.Snapshot]*roaring.Bitmap{},
	}
	l.views = append(l.views, view)
	return view
}

// Close frees the versions that only this view needs. Later reads fail.
func (view *View) Close() {
	l := view.local
	l.mu.Lock()
	defer l.mu.Unlock()
	l.views = slices.DeleteFunc(l.views, func(other *View) bool { return other == view })
	view.saved.Clear()
	view.inRemote = nil
	view.closed = true
}

// Length returns the length in bytes.
func (view *View) Length() int64 { return view.length }

// ReadAt reads as Volume.ReadAt does.
func (view *View) ReadAt(p []byte, offset int64) (int, error) {
	return view.reader.readAt(view.locate, view.length, p, offset)
}

// Changed returns the pages that later commits and pulls have changed.
func (view *View) Changed() *roaring.Bitmap {
	view.local.mu.Lock()
	defer view.local.mu.Unlock()
	return view.changed.Clone()
}

// locate is the view's locator.
func (view *View) locate(page uint32) (location, error) {
	if view.closed {
		return location{}, ErrClosed
	}
	if !view.changed.Contains(page) {
		return view.local.locateNewestLocked(page)
	}
	at := location{local: view.saved.Find(page)}
	for snapshot, pages := range view.inRemote {
		if pages.Contains(page) {
			at.fetchable = true
			at.snapshot = snapshot
		}
	}
	return at, nil
}

// pages yields the view's pages that are in the set.
func (view *View) pages(set *roaring.Bitmap) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		buf := make([]byte, min(set.GetCardinality(), extent.ChunkPages)*graft.PageSize)
		for first, end := range pageset.Pieces(set, extent.ChunkPages) {
			piece := buf[:(end-first)*graft.PageSize]
			if err := view.reader.readPages(view.locate, uint32(first), piece); err != nil {
				yield(remote.Page{}, err)
				return
			}
			for i := range end - first {
				if !yield(remote.Page{Index: pageset.Index(first + i), Data: piece[i*graft.PageSize:][:graft.PageSize]}, nil) {
					return
				}
			}
		}
	}
}

// preserveForViewLocked notes in the view where the current versions of the pages
// are. It is called just before the pages change in the newest commit.
func (l *localState) preserveForViewLocked(view *View, pages *roaring.Bitmap) error {
	firstChange := roaring.AndNot(pages, view.changed)
	if firstChange.IsEmpty() {
		return nil
	}
	view.changed.Or(firstChange)
	firstChange.And(l.present)
	for first, end := range pageset.Runs(firstChange) {
		if err := view.saved.PinFromTable(first, end); err != nil {
			return err
		}
	}
	firstChange.AndNot(l.dirty)
	if firstChange.IsEmpty() {
		return nil
	}
	if known := view.inRemote[l.base]; known != nil {
		known.Or(firstChange)
	} else {
		view.inRemote[l.base] = firstChange
	}
	return nil
}
