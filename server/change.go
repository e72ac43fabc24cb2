package server

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/volume"
)

// changedExtents returns the extents of the commit that req asks for.
func (s *Server) changedExtents(ctx context.Context, st *volume.State, req remote.CommitRequest, pin *gcpin.Pin) ([]format.Extent, error) {
	pages := pageset.Count(req.Length)
	extents, err := s.acceptReceipts(ctx, req.Base.Volume, req.Segments, format.Span{End: pages}, pin)
	if err != nil {
		return nil, err
	}
	if req.Lost != nil {
		extents = append(extents, extent.WithoutFrames(pageset.Within(req.Lost, 0, pages), format.Lost)...)
	}
	extent.Sort(extents)
	for i, e := range extents {
		if i > 0 && e.First < extents[i-1].End || req.Holes != nil && req.Holes.IntersectsWithInterval(e.First, e.End) {
			return nil, fmt.Errorf("%w: the commit gives a page from %d to %d twice", graft.ErrInvalid, e.First, e.End-1)
		}
	}
	shrinks := req.Length < st.Head().Snapshot.Length
	if !shrinks && (req.Holes == nil || req.Holes.IsEmpty()) {
		return extents, nil
	}

	// Only pages that held data are listed as holes, so a hole over a hole costs nothing.
	data := st.View.Data()
	holes := pageset.Within(data, pages, pageset.End)
	if req.Holes != nil {
		holes.Or(roaring.And(data, req.Holes))
	}
	extents = extent.Overlay(extent.WithoutFrames(holes, format.Hole), extents)
	last := format.Span{First: pages - 1, End: pages}
	if shrinks && req.Length%graft.PageSize != 0 && data.Contains(uint32(last.First)) && len(extent.Overlapping(extents, last)) == 0 {
		truncated, err := s.truncateLastPage(ctx, st, req.Length, pin)
		return extent.Overlay(extents, truncated), err
	}
	return extents, nil
}

// acceptReceipts checks that the segments were written for this volume, and pins them.
// It returns their extents within span, in no order.
func (s *Server) acceptReceipts(ctx context.Context, id graft.VolumeID, segments []remote.Segment, span format.Span, pin *gcpin.Pin) ([]format.Extent, error) {
	store, err := s.bucket.WritableStore(ctx)
	if err != nil {
		return nil, err
	}
	var extents []format.Extent
	for _, segment := range segments {
		receipt, err := store.Accept(id, segment)
		if errors.Is(err, format.ErrOtherStore) {
			// The receipt may be right, and this server's cached store object out of date.
			if store, err = s.bucket.ReadStore(ctx); err == nil {
				receipt, err = store.Accept(id, segment)
			}
		}
		if err != nil {
			return nil, err
		}
		pin.Add(format.SegmentKey(receipt.Segment), receipt.Time)
		extents = extent.AppendWithin(extents, receipt.Extents, span)
	}
	return extents, nil
}

// truncateLastPage rewrites the page in which a shrinking volume now ends, so that the
// bytes beyond length read as zeros if the volume grows again. It returns no extent if
// those bytes are zeros already.
func (s *Server) truncateLastPage(ctx context.Context, st *volume.State, length int64, pin *gcpin.Pin) ([]format.Extent, error) {
	page := remote.Page{Index: pageset.At(length), Data: make([]byte, graft.PageSize)}
	span := format.Span{First: uint64(page.Index), End: uint64(page.Index) + 1}
	old, err := s.index.Find(ctx, st.View, []format.Span{span}, func(e format.Extent) bool { return e.Content == format.Data })
	if err != nil || len(old) == 0 {
		return nil, err
	}
	kept := length % graft.PageSize
	var restIsZero bool
	_, err = s.segments.ReadExtents(ctx, old, func(p remote.Page) error {
		copy(page.Data, p.Data[:kept])
		restIsZero = pageset.IsZero(p.Data[kept:])
		return nil
	})
	if err != nil || restIsZero {
		return nil, err
	}
	written, err := s.uploader.Upload(ctx, st.Info().ID, pin, func(yield func(remote.Page, error) bool) { yield(page, nil) })
	return slices.Concat(written...), err
}
