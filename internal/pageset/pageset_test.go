package pageset

import (
	"errors"
	"iter"
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

const lastPage = math.MaxUint32

func TestOffsetsAndCounts(t *testing.T) {
	for length, want := range map[int64]uint64{0: 0, 1: 1, graft.PageSize: 1, graft.PageSize + 1: 2, graft.MaxLength: End} {
		if got := Count(length); got != want {
			t.Errorf("Count(%d) = %d, want %d", length, got, want)
		}
	}
	if last := At(graft.MaxLength - 1); last != lastPage || last.Offset() != graft.MaxLength-graft.PageSize {
		t.Errorf("the last byte is in page %d, at offset %d", last, last.Offset())
	}
}

func TestWithin(t *testing.T) {
	pages := []uint32{3, 4, 9, 2 * wideRange, lastPage}
	set := roaring.BitmapOf(pages...)
	bounds := []uint64{0, 4, 9, 10, 2 * wideRange, lastPage, End}
	for _, first := range bounds {
		for _, end := range bounds {
			want := slices.DeleteFunc(slices.Clone(pages), func(page uint32) bool { return uint64(page) < first || uint64(page) >= end })
			got := Within(set, first, end)
			if !slices.Equal(got.ToArray(), want) {
				t.Errorf("Within(%d, %d) = %v, want %v", first, end, got, want)
			}
			// The caller owns the result, so this must not affect set.
			got.Clear()
		}
	}
}

func ranges(sequence iter.Seq2[uint64, uint64]) (all [][2]uint64) {
	for first, end := range sequence {
		all = append(all, [2]uint64{first, end})
	}
	return all
}

func TestSplittingASet(t *testing.T) {
	// The second run crosses the boundary between two of Roaring's containers.
	set := roaring.BitmapOf(1, 65535, 65536, 65537, lastPage)
	if got := ranges(Runs(set)); !slices.Equal(got, [][2]uint64{{1, 2}, {65535, 65538}, {lastPage, End}}) {
		t.Errorf("Runs: %v", got)
	}
	if got := ranges(Pieces(set, 2)); !slices.Equal(got, [][2]uint64{{1, 2}, {65535, 65537}, {65537, 65538}, {lastPage, End}}) {
		t.Errorf("Pieces: %v", got)
	}
	var batches [][]uint32
	for batch := range Batches(set, 2) {
		batches = append(batches, batch.ToArray())
	}
	if !reflect.DeepEqual(batches, [][]uint32{{1, 65535}, {65536, 65537}, {lastPage}}) {
		t.Errorf("Batches: %v", batches)
	}
}

func TestEncodeAndDecode(t *testing.T) {
	for _, set := range []*roaring.Bitmap{roaring.New(), roaring.BitmapOf(0, lastPage), Range(5, 200_000)} {
		if got, err := Decode(Encode(set)); err != nil || !got.Equals(set) {
			t.Errorf("a set of %d pages came back different, with the error %v", set.GetCardinality(), err)
		}
	}
	if len(Encode(nil)) != 0 || len(Encode(roaring.New())) != 0 {
		t.Error("an empty set takes bytes")
	}
	encoded := Encode(roaring.BitmapOf(1, 7))
	unsorted := slices.Clone(encoded)
	unsorted[len(unsorted)-4] = 9
	for _, damaged := range [][]byte{[]byte("garbage"), encoded[:len(encoded)-1], unsorted} {
		if _, err := Decode(damaged); !errors.Is(err, graft.ErrDamaged) {
			t.Errorf("Decode(%x): %v", damaged, err)
		}
	}
}
