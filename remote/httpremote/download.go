package httpremote

import (
	"context"
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
)

// ReadPages splits the pages into requests within the server's limits. If a response
// breaks off, it asks again for only the pages that have not arrived.
func (c *client) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	d := download{client: c, at: at, each: each}
	var gone error
	for remaining := pageset.Within(pages, 0, pageset.Count(at.Length)); !remaining.IsEmpty(); {
		end := pageset.End
		if next, err := remaining.Select(wire.MaxReadPages); err == nil && !isCompact(remaining) {
			end = uint64(next)
		}
		d.wanted = remaining
		remaining = roaring.New()
		if end < pageset.End {
			remaining = pageset.Within(d.wanted, end, pageset.End)
			d.wanted.RemoveRange(end, pageset.End)
		}
		switch interrupted, err := d.run(ctx); {
		case d.callbackErr != nil:
			return d.bytes, d.callbackErr
		case interrupted:
			remaining.Or(d.wanted)
		case errors.Is(err, graft.ErrGone):
			gone = err
		case err != nil:
			return d.bytes, err
		}
	}
	return d.bytes, gone
}

// isCompact reports whether a server accepts the set however many pages it has. It
// compresses the set in place.
func isCompact(set *roaring.Bitmap) bool {
	set.RunOptimize()
	return set.GetSerializedSizeInBytes() <= wire.CompactSet
}

// A download is the state of one ReadPages across all of its requests.
type download struct {
	client *client
	at     graft.Snapshot
	each   func(remote.Page) error

	wanted      *roaring.Bitmap // asked for, and not yet delivered
	bytes       int64
	callbackErr error // the error that each returned, which must not be retried
}

var errCallbackFailed = errors.New("the caller takes no more pages")

// run requests the wanted pages, with retries. If a response breaks off after it has
// delivered some pages, run reports interrupted and no error. The caller then requests
// the rest, with a full set of retries.
func (d *download) run(ctx context.Context) (interrupted bool, err error) {
	before := d.bytes
	req := &wire.ReadPagesRequest{At: wire.FromSnapshot(d.at), Pages: pageset.Encode(d.wanted)}
	err = transport.Retry(ctx, func() error {
		err := stream(ctx, d.client.pages.ReadPages, req, d.deliver)
		interrupted = errors.Is(err, graft.ErrUnavailable) && d.bytes > before
		if interrupted {
			return nil
		}
		return err
	})
	return interrupted, err
}

func (d *download) deliver(m *wire.Pages) error {
	pages, err := decodeResponse(nil, func(d *wire.Decoder) []remote.Page { return d.Pages(m) })
	if err != nil {
		return err
	}
	d.bytes += int64(len(m.GetData()))
	for _, page := range pages {
		if !d.wanted.CheckedRemove(uint32(page.Index)) {
			return fmt.Errorf("%w: the server sent page %d unasked", graft.ErrDamaged, page.Index)
		}
		d.callbackErr = d.each(page)
		if d.callbackErr != nil {
			return errCallbackFailed
		}
	}
	return nil
}
