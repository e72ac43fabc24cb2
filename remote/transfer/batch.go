package transfer

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

const (
	batchPages = 2048
	// maxBatchesInFlight is how many batches are uploaded or downloaded at once.
	maxBatchesInFlight = 4
)

// A batch is up to batchPages pages in ascending order. The pages need not be
// consecutive. data holds their contents back to back.
type batch struct {
	indexes []uint32
	data    []byte
}

func (b *batch) page(i int) []byte { return b.data[i*graft.PageSize : (i+1)*graft.PageSize] }

// grow appends zeroed pages for the n bytes at offset, or for as many of those as fit
// in the batch. It returns the new pages' bytes for the caller to fill.
func (b *batch) grow(offset, n int64) []byte {
	if b.data == nil {
		b.data = make([]byte, batchPages*graft.PageSize)
	}
	first := len(b.indexes)
	for i := range min(pageset.Count(n), uint64(batchPages-first)) {
		b.indexes = append(b.indexes, uint32(pageset.At(offset))+uint32(i))
	}
	return b.data[first*graft.PageSize : len(b.indexes)*graft.PageSize]
}

// runs yields the offset in the volume, and the bytes, of each run of consecutive
// pages.
func (b *batch) runs() iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		start := 0
		for end := 1; start < len(b.indexes); end++ {
			if end < len(b.indexes) && b.indexes[end] == b.indexes[end-1]+1 {
				continue
			}
			if !yield(pageset.Index(b.indexes[start]).Offset(), b.data[start*graft.PageSize:end*graft.PageSize]) {
				return
			}
			start = end
		}
	}
}

// fetch downloads the wanted pages of a snapshot, which must be pages of the batch. It
// calls each with a page's position in the batch and the downloaded bytes. It skips
// holes.
func (b *batch) fetch(ctx context.Context, r remote.Remote, at graft.Snapshot, wanted *roaring.Bitmap, each func(i int, data []byte)) error {
	if wanted.IsEmpty() {
		return nil
	}
	_, err := retryThroughOutage(ctx, func() (int64, error) {
		return r.ReadPages(ctx, at, wanted, func(p remote.Page) error {
			if i, ok := slices.BinarySearch(b.indexes, uint32(p.Index)); ok {
				each(i, p.Data)
			}
			return nil
		})
	})
	return err
}

// upload uploads the batch's pages that are in remaining, and removes them from that
// set as they are stored. Whenever an attempt stores some pages, the time allowed for
// an outage starts again.
func (b *batch) upload(ctx context.Context, r remote.Remote, volume graft.VolumeID, remaining *roaring.Bitmap) (segments []remote.Segment, _ error) {
	pages := func(yield func(remote.Page, error) bool) {
		for i, index := range b.indexes {
			if remaining.Contains(index) && !yield(remote.Page{Index: pageset.Index(index), Data: b.page(i)}, nil) {
				return
			}
		}
	}
	for !remaining.IsEmpty() {
		stored, err := retryThroughOutage(ctx, func() ([]remote.Segment, error) {
			stored, err := r.WritePages(ctx, volume, pages)
			if len(stored) > 0 && errors.Is(err, graft.ErrUnavailable) {
				return stored, nil
			}
			return stored, err
		})
		if err != nil {
			return nil, err
		}
		for _, segment := range stored {
			remaining.AndNot(segment.Pages)
		}
		segments = append(segments, stored...)
	}
	return segments, nil
}

// dataPages returns the pages of a snapshot that hold data.
func dataPages(ctx context.Context, r remote.Remote, at graft.Snapshot) (*roaring.Bitmap, error) {
	if at.LSN == 0 {
		return roaring.New(), nil
	}
	g, err := r.PullGraft(ctx, remote.PullRequest{From: graft.Snapshot{Volume: at.Volume}, To: at.LSN})
	return g.Data, err
}
