package replica

import (
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// The methods in this file see the volume with its open transaction.

// Length returns the length in bytes.
func (v *Volume) Length() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.length + v.txn.grown
}

// DataBytes returns the size of the pages that are no holes.
func (v *Volume) DataBytes() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	t := &v.txn
	pages := v.present.GetCardinality()
	if !t.empty() {
		pages += t.written.GetCardinality() - t.holes.GetCardinality() - v.present.AndCardinality(t.written)
	}
	return int64(pages) * graft.PageSize
}

// Uncommitted reports whether the open transaction has changed anything.
func (v *Volume) Uncommitted() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return !v.txn.empty()
}

// UncommittedPages returns the pages that the open transaction has changed.
func (v *Volume) UncommittedPages() *roaring.Bitmap {
	v.mu.Lock()
	defer v.mu.Unlock()
	return roaring.Or(v.txn.written, v.txn.holes)
}

func (v *Volume) dataLocked() *roaring.Bitmap {
	if v.txn.empty() {
		return v.present
	}
	data := roaring.AndNot(v.present, v.txn.holes)
	data.Or(v.txn.written)
	return data
}

// NextData returns the first offset, from the given one, that lies in no hole.
func (v *Volume) NextData(offset int64) (int64, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if offset >= v.length+v.txn.grown {
		return 0, false
	}
	page := v.dataLocked().NextValue(uint32(pageset.At(offset)))
	return max(offset, page*graft.PageSize), page >= 0
}

// NextHole returns the first offset, from the given one, that lies in a hole
// or is the end.
func (v *Volume) NextHole(offset int64) (int64, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	length := v.length + v.txn.grown
	if offset >= length {
		return 0, false
	}
	from := uint32(pageset.At(offset))
	for page := range roaring.Unset(v.dataLocked(), from, uint32(pageset.At(length-1))) {
		return max(offset, pageset.Index(page).Offset()), true
	}
	return length, true
}
