package replica

import (
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// A View shows a local commit, whatever is committed or pulled later. It costs
// what has changed since, until it is closed.
type View struct {
	v      *Volume
	lsn    LSN
	length int64

	// The volume's mu guards the rest. A changed page is as in saved, else as
	// in one of the remote snapshots, else a hole. The others are as in the
	// newest commit.
	changed *roaring.Bitmap
	saved   pageMap
	remote  map[graft.Snapshot]*roaring.Bitmap
}

// View pins the newest commit.
func (v *Volume) View() *View {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.viewLocked()
}

func (v *Volume) viewLocked() *View {
	w := &View{
		v: v, lsn: v.lsn, length: v.length,
		changed: roaring.New(), saved: pageMap{files: &v.files}, remote: map[graft.Snapshot]*roaring.Bitmap{},
	}
	v.views = append(v.views, w)
	return w
}

// Close lets go of the versions that only this view needs. A read after it fails.
func (w *View) Close() {
	w.v.mu.Lock()
	defer w.v.mu.Unlock()
	w.v.views = slices.DeleteFunc(w.v.views, func(other *View) bool { return other == w })
	w.saved.reset()
	w.remote = nil
}

// Length returns the length in bytes.
func (w *View) Length() int64 { return w.length }

// ReadAt reads as Volume.ReadAt does.
func (w *View) ReadAt(p []byte, offset int64) (int, error) {
	return w.v.readAt(w.locateLocked, w.length, p, offset)
}

// Changed returns the pages that later commits and pulls have changed.
func (w *View) Changed() *roaring.Bitmap {
	w.v.mu.Lock()
	defer w.v.mu.Unlock()
	return w.changed.Clone()
}

func (w *View) locateLocked(page uint32) (place, error) {
	if w.remote == nil {
		return place{}, ErrClosed
	}
	if !w.changed.Contains(page) {
		return w.v.locateNewestLocked(page)
	}
	var p place
	p.local, _ = w.saved.find(page)
	for at, pages := range w.remote {
		if pages.Contains(page) {
			p.fetchable, p.at = true, at
		}
	}
	return p, nil
}

// preserveLocked is called before the pages change in the newest commit.
func (w *View) preserveLocked(pages *roaring.Bitmap) error {
	v := w.v
	fresh := roaring.AndNot(pages, w.changed)
	if fresh.IsEmpty() {
		return nil
	}
	w.changed.Or(fresh)
	fresh.And(v.present)
	for first, end := range pageset.Runs(fresh) {
		err := v.table.visit(first, end, func(_ chunkID, rs runs) {
			for i := rs.search(first); i < len(rs) && uint64(rs[i].first) < end; i++ {
				w.saved.put(rs[i].part(first, end))
			}
		})
		if err != nil {
			return err
		}
	}
	if fresh.AndNot(v.dirty); fresh.IsEmpty() {
		return nil
	}
	if known := w.remote[v.base]; known != nil {
		known.Or(fresh)
	} else {
		w.remote[v.base] = fresh
	}
	return nil
}
