package httpapi

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"connectrpc.com/connect"

	"graft"
	"graft/remote"
	"graft/remote/wire"
)

// pagestore has the handlers of the Pagestore service.
type pagestore struct {
	remote    remote.Remote
	auth      *authorizer
	metrics   *metrics
	heartbeat time.Duration
}

const pagesPerMessage = 32

// messageCost is the memory that a message with that many pages takes, with its encoding.
func messageCost(pages uint64) int64 { return 2 * int64(pages) * graft.PageSize }

func checkPageCount(count, limit uint64) error {
	if count > limit {
		return fmt.Errorf("%w: this call takes at most %d pages, not %d", graft.ErrTooLarge, limit, count)
	}
	return nil
}

func (s *pagestore) WritePages(ctx context.Context, req *connect.Request[wire.WritePagesRequest], out *connect.ServerStream[wire.Segments]) error {
	return respond(ctx, s.heartbeat, out, func(r *reply[wire.Segments]) (*wire.Segments, error) {
		var d wire.Decoder
		volume := d.VolumeID(req.Msg.GetVolume())
		pages := d.Pages(req.Msg.GetPages())
		if err := cmp.Or(s.auth.allow(ctx, &d, volume), checkPageCount(uint64(len(pages)), wire.MaxWritePages)); err != nil {
			return nil, err
		}
		// Tell the client that its pages are still moving to the store, so that it waits.
		moving := func(int64) { r.nextHeartbeat.Store(&wire.Segments{Moving: true}) }
		segments, err := s.remote.WritePages(remote.WithMeter(ctx, moving), volume, remote.PagesOf(pages))
		if err == nil {
			s.metrics.pagesWritten.Add(float64(len(pages)))
		}
		return wire.FromSegments(segments), err
	})
}

func (s *pagestore) ReadPages(ctx context.Context, req *connect.Request[wire.ReadPagesRequest], out *connect.ServerStream[wire.Pages]) error {
	return respond(ctx, s.heartbeat, out, func(r *reply[wire.Pages]) (*wire.Pages, error) {
		var d wire.Decoder
		at := d.Snapshot(req.Msg.GetAt())
		pages := d.PageSet(req.Msg.GetPages())
		err := s.auth.allow(ctx, &d, at.Volume)
		if err == nil && len(req.Msg.GetPages()) > wire.CompactSet {
			err = checkPageCount(pages.GetCardinality(), wire.MaxReadPages)
		}
		if err != nil {
			return nil, err
		}
		count := min(pages.GetCardinality(), pagesPerMessage)
		if err := callOf(ctx).account.Take(messageCost(count)); err != nil {
			return nil, err
		}
		m := &wire.Pages{Data: make([]byte, 0, count*graft.PageSize)}
		_, err = s.remote.ReadPages(ctx, at, pages, func(page remote.Page) error {
			s.metrics.pagesRead.Inc()
			m.Add(page)
			if len(m.Indexes) < pagesPerMessage {
				return nil
			}
			err := r.send(m)
			m.Indexes = m.Indexes[:0]
			m.Data = m.Data[:0]
			return err
		})
		if err != nil {
			// Send the pages that were read before the error. After graft.ErrGone the
			// client assumes that it has all other pages, so a failure to send must win.
			err = cmp.Or(r.send(m), err)
		}
		return m, err
	})
}
