package replica

import (
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

// The methods in this file describe the volume including its open transaction.

// Length returns the length in bytes.
func (v *Volume) Length() int64 { return v.local.openLength() }

func (l *localState) openLength() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.txn.length()
}

// DataBytes returns the size of the pages that are not holes.
func (v *Volume) DataBytes() int64 {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return int64(v.local.txn.countDataPages()) * graft.PageSize
}

// Uncommitted reports whether the open transaction has changed anything.
func (v *Volume) Uncommitted() bool {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return !v.local.txn.empty()
}

// UncommittedPages returns the pages that the open transaction has changed.
func (v *Volume) UncommittedPages() *roaring.Bitmap {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return roaring.Or(v.local.txn.written, v.local.txn.holes)
}

// NextData returns the first offset at or after the given one that is not in a
// hole, like SEEK_DATA. It returns false if there is none.
func (v *Volume) NextData(offset int64) (int64, bool) {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return v.local.txn.nextData(offset)
}

// NextHole returns the first offset at or after the given one that is in a hole
// or is the end, like SEEK_HOLE. It returns false for an offset at or past the end.
func (v *Volume) NextHole(offset int64) (int64, bool) {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return v.local.txn.nextHole(offset)
}
