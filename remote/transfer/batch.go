// Package transfer copies plain files into and out of volumes, in bounded
// memory, and in the time of their data and not of their holes.
package transfer

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/cenkalti/backoff/v5"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

const (
	batchPages = 2048
	// inFlight is how many batches are on the network at once.
	inFlight = 4
	// outage is how long a transfer waits for a remote that has gone away.
	outage = 30 * time.Second
)

// A batch is up to batchPages pages in ascending order, with gaps between them.
type batch struct {
	indexes []uint32
	data    []byte
}

func (b *batch) page(i int) []byte { return b.data[i*graft.PageSize : (i+1)*graft.PageSize] }

// runs yields the offset and the bytes of each run of neighbouring pages.
func (b *batch) runs() iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		for start, end := 0, 1; start < len(b.indexes); end++ {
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

// fetch calls each with the snapshot's version of those of the batch's pages
// that are in wanted, and with the page's place in the batch.
func (b *batch) fetch(ctx context.Context, r remote.Remote, at graft.Snapshot, wanted *roaring.Bitmap, each func(i int, data []byte)) error {
	if wanted.IsEmpty() {
		return nil
	}
	_, err := Insist(ctx, func() (int64, error) {
		return r.ReadPages(ctx, at, wanted, func(p remote.Page) error {
			if i, ok := slices.BinarySearch(b.indexes, uint32(p.Index)); ok {
				each(i, p.Data)
			}
			return nil
		})
	})
	return err
}

// dataPages returns the pages of a snapshot that are no holes.
func dataPages(ctx context.Context, r remote.Remote, at graft.Snapshot) (*roaring.Bitmap, error) {
	if at.LSN == 0 {
		return roaring.New(), nil
	}
	g, err := r.PullGraft(ctx, remote.PullRequest{From: graft.Snapshot{Volume: at.Volume}, To: at.LSN})
	return g.Data, err
}

// Insist repeats a call that is safe to repeat through a short outage. That
// begins at its first failure, however long a slow link has made it take.
func Insist[T any](ctx context.Context, call func() (T, error)) (T, error) {
	pauses := backoff.NewExponentialBackOff()
	pauses.MaxInterval = 2 * time.Second
	var giveUp time.Time
	return backoff.Retry(ctx, func() (T, error) {
		res, err := call()
		if giveUp.IsZero() {
			giveUp = time.Now().Add(outage)
		}
		if err != nil && (!errors.Is(err, graft.ErrUnavailable) || time.Now().After(giveUp)) {
			err = backoff.Permanent(err)
		}
		return res, err
	}, backoff.WithBackOff(pauses), backoff.WithMaxElapsedTime(0))
}
