package fetch

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// BatchPages is the most pages of a download that are in memory at a time. It is
// small, so that they stay in the processor's cache on their way to the disk.
const BatchPages = 64

var batchBuffers = sync.Pool{New: func() any { return new([BatchPages * graft.PageSize]byte) }}

// A Batch is some pages of a download, in ascending order. Their memory is valid
// only during the call that receives the Batch.
type Batch []remote.Page

// NewBatch makes a Batch of pages that the remote sent without being asked for
// them. It keeps at most BatchPages, and only those in the set.
func NewBatch(pages []remote.Page, set *roaring.Bitmap) Batch {
	b := slices.DeleteFunc(Batch(pages), func(p remote.Page) bool { return !set.Contains(uint32(p.Index)) })
	b.sort()
	return slices.CompactFunc(b[:min(len(b), BatchPages)], func(p, q remote.Page) bool { return p.Index == q.Index })
}

func (b Batch) sort() {
	slices.SortFunc(b, func(p, q remote.Page) int { return cmp.Compare(p.Index, q.Index) })
}

func (b Batch) find(page uint32) ([]byte, bool) {
	i, ok := slices.BinarySearchFunc(b, pageset.Index(page), func(p remote.Page, i pageset.Index) int { return cmp.Compare(p.Index, i) })
	if !ok {
		return nil, false
	}
	return b[i].Data, true
}

// A PageReader is the part of a remote that serves pages.
type PageReader interface {
	ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error)
}

// ReadBatches asks r once for the pages, none of which may be a hole. It passes
// them to deliver as they arrive, and removes them from the set. It stops when
// deliver fails, and returns the number of bytes downloaded.
func ReadBatches(ctx context.Context, r PageReader, at graft.Snapshot, pages *roaring.Bitmap, deliver func(Batch) error) (int64, error) {
	var buf []byte
	if n := pages.GetCardinality(); n <= BatchPages/8 {
		buf = make([]byte, n*graft.PageSize)
	} else {
		pooled := batchBuffers.Get().(*[BatchPages * graft.PageSize]byte)
		defer batchBuffers.Put(pooled)
		buf = pooled[:]
	}
	batch := make(Batch, 0, len(buf)/graft.PageSize)
	var deliverErr error
	flush := func() {
		if len(batch) > 0 && deliverErr == nil {
			batch.sort()
			deliverErr = deliver(batch)
			batch = batch[:0]
		}
	}
	n, err := r.ReadPages(ctx, at, pages.Clone(), func(p remote.Page) error {
		if len(p.Data) != graft.PageSize || !pages.CheckedRemove(uint32(p.Index)) {
			return fmt.Errorf("%w: the remote sent page %d, which was not asked for", graft.ErrDamaged, p.Index)
		}
		data := buf[len(batch)*graft.PageSize:][:graft.PageSize]
		copy(data, p.Data)
		batch = append(batch, remote.Page{Index: p.Index, Data: data})
		if len(batch) == cap(batch) {
			flush()
		}
		return deliverErr
	})
	flush()
	switch {
	case deliverErr != nil:
		return n, DeliveryError{deliverErr}
	case err == nil && !pages.IsEmpty():
		return n, fmt.Errorf("%w: commit %d in the remote lacks page %d", graft.ErrDamaged, at.LSN, pages.Minimum())
	}
	return n, err
}

// A DeliveryError wraps the error of a deliver function. It says nothing about the remote.
type DeliveryError struct{ Err error }

func (e DeliveryError) Error() string { return e.Err.Error() }

func (e DeliveryError) Unwrap() error { return e.Err }
