package httpremote

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/remote"
	"graft/remote/wire"
)

const (
	// uploadsPerCall is how many batches one WritePages sends at once.
	uploadsPerCall = 4
	// A batch of at least minBulkPages pages counts as a bulk upload.
	minBulkPages = 64
)

// WritePages sends the pages in batches, several at a time. Unlike one long request, a
// batch can be sent again, to any server, if the server that was receiving it dies.
func (c *client) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer c.smallUploads.ForwardProgress(ctx)()
	defer c.bulkUploads.ForwardProgress(ctx)()
	uploads, uploadCtx := errgroup.WithContext(ctx)
	uploads.SetLimit(uploadsPerCall)
	var results []*[]remote.Segment
	for batch, err := range c.batches(pages) {
		if err = cmp.Or(err, context.Cause(uploadCtx)); err != nil {
			cancel(err)
			break
		}
		result := new([]remote.Segment)
		results = append(results, result)
		uploads.Go(func() (err error) {
			*result, err = c.upload(uploadCtx, volume, batch)
			return err
		})
	}
	err := uploads.Wait()
	var segments []remote.Segment
	for _, result := range results {
		segments = append(segments, *result...)
	}
	return segments, cmp.Or(context.Cause(ctx), err)
}

// batches groups pages into requests. It checks their order here, because a server sees
// only one batch at a time.
func (c *client) batches(pages iter.Seq2[remote.Page, error]) iter.Seq2[*wire.Pages, error] {
	return func(yield func(*wire.Pages, error) bool) {
		batch := new(wire.Pages)
		last := int64(-1)
		batchSize := c.batchPages()
		for page, err := range pages {
			switch {
			case err != nil:
			case len(page.Data) != graft.PageSize:
				err = fmt.Errorf("%w: page %d has %d bytes", graft.ErrInvalid, page.Index, len(page.Data))
			case int64(page.Index) <= last:
				err = fmt.Errorf("%w: page %d is given twice or out of order", graft.ErrInvalid, page.Index)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if len(batch.Indexes) == batchSize {
				if !yield(batch, nil) {
					return
				}
				batchSize = c.batchPages()
				batch = &wire.Pages{Data: make([]byte, 0, batchSize*graft.PageSize)}
			}
			batch.Add(page)
			last = int64(page.Index)
		}
		if len(batch.Indexes) > 0 {
			yield(batch, nil)
		}
	}
}

// batchPages returns how many pages the next batch may have at the network's current
// speed.
func (c *client) batchPages() int {
	return min(c.bulkUploads.MaxUploadSize()/graft.PageSize, wire.MaxWritePages)
}

// upload sends one batch, and returns the segments in which the server stored it.
func (c *client) upload(ctx context.Context, volume graft.VolumeID, batch *wire.Pages) ([]remote.Segment, error) {
	weight := int64(len(batch.GetIndexes()))
	if err := c.uploadingPages.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer c.uploadingPages.Release(weight)
	limiter := c.bulkUploads
	if weight < minBulkPages {
		limiter = c.smallUploads
	}
	var m *wire.Segments
	err := limiter.Send(ctx, len(batch.GetData()), func(ctx context.Context) (err error) {
		m, err = callAndObserve(ctx, c.pages.WritePages, &wire.WritePagesRequest{Volume: volume[:], Pages: batch}, func(m *wire.Segments) {
			if m.GetMoving() {
				remote.MeterOf(ctx).Add(0)
			}
		})
		return err
	})
	if err == nil && len(m.GetSizes()) == 0 {
		err = fmt.Errorf("%w: the server took pages, and named no segment", graft.ErrDamaged)
	}
	return decodeResponse(err, func(d *wire.Decoder) []remote.Segment {
		segments := d.Segments(m)
		pages := roaring.BitmapOf(batch.GetIndexes()...)
		pages.RunOptimize()
		for i := range segments {
			segments[i].Pages = pages
		}
		return segments
	})
}
