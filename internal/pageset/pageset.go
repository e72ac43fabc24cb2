// Package pageset defines page indexes, and the operations on sets of pages that Graft
// needs beyond those of Roaring bitmaps.
package pageset

import (
	"bytes"
	"fmt"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

// End is one past the highest page index.
const End = uint64(1) << 32

var zeroPage [graft.PageSize]byte

// IsZero reports whether a page, or a part of one, is all zeros.
func IsZero(page []byte) bool { return bytes.Equal(page, zeroPage[:len(page)]) }

// Range returns the set of the pages in [first, end).
func Range(first, end uint64) *roaring.Bitmap {
	set := roaring.New()
	set.AddRange(first, end)
	return set
}

// wideRange is the number of pages above which building a range as a bitmap costs more
// than copying a sparse set.
const wideRange = 1 << 20

// Within returns a new set with the pages of set that are in [first, end).
func Within(set *roaring.Bitmap, first, end uint64) *roaring.Bitmap {
	if set.IsEmpty() {
		return roaring.New()
	}
	first = max(first, uint64(set.Minimum()))
	end = min(end, uint64(set.Maximum())+1)
	if end <= first+wideRange {
		return roaring.And(set, Range(first, end))
	}
	part := set.Clone()
	part.RemoveRange(0, first)
	part.RemoveRange(end, End)
	return part
}

// Runs yields each run of consecutive pages as a range [first, end).
func Runs(set *roaring.Bitmap) iter.Seq2[uint64, uint64] {
	return func(yield func(first, end uint64) bool) {
		for first, end := range set.Ranges() {
			if !yield(uint64(first), end) {
				return
			}
		}
	}
}

// Encode returns the set in Roaring's portable format. An empty or nil set
// takes no bytes.
func Encode(set *roaring.Bitmap) []byte {
	if set == nil || set.IsEmpty() {
		return nil
	}
	packed := set.Clone()
	packed.RunOptimize()
	b, _ := packed.ToBytes() // writing to memory cannot fail
	return b
}

// Decode reads what Encode wrote. Bytes that are not a valid set are graft.ErrDamaged.
func Decode(b []byte) (*roaring.Bitmap, error) {
	set := roaring.New()
	if len(b) == 0 {
		return set, nil
	}
	err := set.UnmarshalBinary(b)
	if err == nil {
		err = set.Validate()
	}
	if err != nil {
		return nil, fmt.Errorf("%w: set of pages: %w", graft.ErrDamaged, err)
	}
	return set, nil
}

// Pieces is like Runs, but splits each run into ranges of at most limit pages.
func Pieces(set *roaring.Bitmap, limit uint64) iter.Seq2[uint64, uint64] {
	return func(yield func(first, end uint64) bool) {
		for first, end := range Runs(set) {
			for ; first < end; first += limit {
				if !yield(first, min(end, first+limit)) {
					return
				}
			}
		}
	}
}

// Batches yields the set in ascending parts of at most limit pages.
func Batches(set *roaring.Bitmap, limit int) iter.Seq[*roaring.Bitmap] {
	return func(yield func(*roaring.Bitmap) bool) {
		pages := make([]uint32, limit)
		for it := set.ManyIterator(); ; {
			n := it.NextMany(pages)
			if n == 0 || !yield(roaring.BitmapOf(pages[:n]...)) {
				return
			}
		}
	}
}
