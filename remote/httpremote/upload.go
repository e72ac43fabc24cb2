package httpremote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
)

const (
	uploadsPerCall = 4
	// smallBatch is the fewest pages that count as bulk.
	smallBatch = 64
)

// WritePages sends the stream as batches, several at a time. Unlike one long
// request, a batch can be sent again, to any server, when its own one dies.
func (c *client) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer c.small.Watch(ctx)()
	defer c.bulk.Watch(ctx)()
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

// batches checks the order of the pages, of which a server sees only a part.
func (c *client) batches(pages iter.Seq2[remote.Page, error]) iter.Seq2[*wire.Pages, error] {
	return func(yield func(*wire.Pages, error) bool) {
		batch, last := new(wire.Pages), int64(-1)
		full := c.batchPages()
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
			if len(batch.Indexes) == full {
				if !yield(batch, nil) {
					return
				}
				full = c.batchPages()
				batch = &wire.Pages{Data: make([]byte, 0, full*graft.PageSize)}
			}
			batch.Add(page)
			last = int64(page.Index)
		}
		if len(batch.Indexes) > 0 {
			yield(batch, nil)
		}
	}
}

func (c *client) batchPages() int { return min(c.bulk.Size()/graft.PageSize, wire.MaxWritePages) }

func (c *client) upload(ctx context.Context, volume graft.VolumeID, batch *wire.Pages) ([]remote.Segment, error) {
	weight := int64(len(batch.GetIndexes()))
	if err := c.uploading.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer c.uploading.Release(weight)
	pacer := c.bulk
	if weight < smallBatch {
		pacer = c.small
	}
	var m *wire.Segments
	err := pacer.Send(ctx, len(batch.GetData()), func(ctx context.Context) (err error) {
		m, err = askAndWatch(ctx, c.pages.WritePages, &wire.WritePagesRequest{Volume: volume[:], Pages: batch}, func(m *wire.Segments) {
			if m.GetMoving() {
				remote.MeterOf(ctx).Add(0)
			}
		})
		return err
	})
	if err == nil && len(m.GetSizes()) == 0 {
		err = fmt.Errorf("%w: the server took pages, and named no segment", graft.ErrDamaged)
	}
	return decoded(err, func(d *wire.Decoder) []remote.Segment {
		segments, pages := d.Segments(m), roaring.BitmapOf(batch.GetIndexes()...)
		pages.RunOptimize()
		for i := range segments {
			segments[i].Pages = pages
		}
		return segments
	})
}

func (c *client) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	d := download{client: c, at: at, each: each}
	var gone error
	for left := pageset.Within(pages, 0, pageset.Count(at.Length)); !left.IsEmpty(); {
		end := pageset.End
		if next, err := left.Select(wire.MaxReadPages); err == nil && !isCompact(left) {
			end = uint64(next)
		}
		d.wanted = left
		if left = roaring.New(); end < pageset.End {
			left = pageset.Within(d.wanted, end, pageset.End)
			d.wanted.RemoveRange(end, pageset.End)
		}
		switch broken, err := d.run(ctx); {
		case d.refusal != nil:
			return d.bytes, d.refusal
		case broken:
			left.Or(d.wanted)
		case errors.Is(err, graft.ErrGone):
			gone = err
		case err != nil:
			return d.bytes, err
		}
	}
	return d.bytes, gone
}

func isCompact(set *roaring.Bitmap) bool {
	set.RunOptimize()
	return set.GetSerializedSizeInBytes() <= wire.CompactSet
}

// A download is the state of a ReadPages across the tries that it takes.
type download struct {
	client *client
	at     graft.Snapshot
	each   func(remote.Page) error

	wanted  *roaring.Bitmap // asked for, and not yet delivered
	bytes   int64
	refusal error // what each returned, which is no reason to try again
}

var errRefused = errors.New("the caller takes no more pages")

// run asks for the wanted pages. A stream that broke after it brought some is
// no failure: the rest can be asked for afresh.
func (d *download) run(ctx context.Context) (broken bool, err error) {
	before := d.bytes
	req := &wire.ReadPagesRequest{At: wire.FromSnapshot(d.at), Pages: pageset.Encode(d.wanted)}
	err = transport.Retry(ctx, func() error {
		err := stream(ctx, d.client.pages.ReadPages, req, d.deliver)
		if broken = errors.Is(err, graft.ErrUnavailable) && d.bytes > before; broken {
			return nil
		}
		return err
	})
	return broken, err
}

func (d *download) deliver(m *wire.Pages) error {
	pages, err := decoded(nil, func(d *wire.Decoder) []remote.Page { return d.Pages(m) })
	if err != nil {
		return err
	}
	d.bytes += int64(len(m.GetData()))
	for _, page := range pages {
		if !d.wanted.CheckedRemove(uint32(page.Index)) {
			return fmt.Errorf("%w: the server sent page %d unasked", graft.ErrDamaged, page.Index)
		}
		if d.refusal = d.each(page); d.refusal != nil {
			return errRefused
		}
	}
	return nil
}
