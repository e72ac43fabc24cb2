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
	"graft/server/internal/format"
)

// change returns the extents of the commit that req asks for.
func (v *volume) change(ctx context.Context, st *state, req remote.CommitRequest, l *lease) ([]format.Extent, error) {
	pages := pageset.Count(req.Length)
	extents, err := v.acceptSegments(ctx, req.Segments, format.Span{End: pages}, l)
	if err != nil {
		return nil, err
	}
	if req.Lost != nil {
		extents = append(extents, frameless(pageset.Within(req.Lost, 0, pages), format.Lost)...)
	}
	sortExtents(extents)
	for i, e := range extents {
		if i > 0 && e.First < extents[i-1].End || req.Holes != nil && req.Holes.IntersectsWithInterval(e.First, e.End) {
			return nil, fmt.Errorf("%w: the commit gives a page from %d to %d twice", graft.ErrInvalid, e.First, e.End-1)
		}
	}
	shrinks := req.Length < st.head().Snapshot.Length
	if !shrinks && (req.Holes == nil || req.Holes.IsEmpty()) {
		return extents, nil
	}

	// Only pages that held data are listed, so a hole over a hole costs nothing.
	data := st.data()
	holes := pageset.Within(data, pages, pageset.End)
	if req.Holes != nil {
		holes.Or(roaring.And(data, req.Holes))
	}
	extents = overlay(frameless(holes, format.Hole), extents)
	last := format.Span{First: pages - 1, End: pages}
	if shrinks && req.Length%graft.PageSize != 0 && data.Contains(uint32(last.First)) && len(touching(extents, last)) == 0 {
		cut, err := v.cutPage(ctx, st, req.Length, l)
		return overlay(extents, cut), err
	}
	return extents, nil
}

// acceptSegments returns, in no order, what the segments have in span, provided
// that they were written for this volume.
func (v *volume) acceptSegments(ctx context.Context, segments []remote.Segment, span format.Span, l *lease) ([]format.Extent, error) {
	store, err := v.writableStore(ctx)
	if err != nil {
		return nil, err
	}
	var extents []format.Extent
	for _, segment := range segments {
		receipt, err := store.Accept(v.id, segment)
		if errors.Is(err, format.ErrOtherStore) {
			// It may be this server that remembers another store.
			if store, err = v.readStore(ctx); err == nil {
				receipt, err = store.Accept(v.id, segment)
			}
		}
		if err != nil {
			return nil, err
		}
		l.add(format.SegmentKey(receipt.Segment), receipt.Time)
		extents = appendWithin(extents, receipt.Extents, span)
	}
	return extents, nil
}

// cutPage rewrites the page in which a volume now ends, so that what is cut off
// reads as zeros should the volume grow again.
func (v *volume) cutPage(ctx context.Context, st *state, length int64, l *lease) ([]format.Extent, error) {
	page := remote.Page{Index: pageset.At(length), Data: make([]byte, graft.PageSize)}
	span := format.Span{First: uint64(page.Index), End: uint64(page.Index) + 1}
	old, err := v.find(ctx, st.view, []format.Span{span}, func(e format.Extent) bool { return e.Content == format.Data })
	if err != nil || len(old) == 0 {
		return nil, err
	}
	kept, clean := length%graft.PageSize, false
	_, err = v.readExtents(ctx, old, func(p remote.Page) error {
		copy(page.Data, p.Data[:kept])
		clean = pageset.IsZero(p.Data[kept:])
		return nil
	})
	if err != nil || clean {
		return nil, err
	}
	written, err := v.upload(ctx, v.id, l, func(yield func(remote.Page, error) bool) { yield(page, nil) })
	return slices.Concat(written...), err
}

// revert returns the length and the extents that take st back to a commit.
func (v *volume) revert(ctx context.Context, st *state, to graft.LSN) (int64, []format.Extent, error) {
	if st.checkKept(to) != nil {
		// A cached state may know neither the newest floor nor a commit on the base.
		if fresh, err := v.sync(ctx); err != nil {
			return 0, nil, err
		} else if fresh.epoch != st.epoch || fresh.lsn() != st.lsn() {
			return 0, nil, errStale
		}
		return 0, nil, st.checkKept(to)
	}
	target, err := v.viewAt(ctx, st, to)
	if err != nil {
		return 0, nil, err
	}
	changed, err := v.changedSince(ctx, st.view, to)
	if err != nil {
		return 0, nil, err
	}
	extents, err := v.find(ctx, target, spansOf(changed), func(e format.Extent) bool { return e.Content != format.Hole })
	if err != nil {
		return 0, nil, err
	}
	holes := frameless(roaring.AndNot(st.data(), target.data()), format.Hole)
	// While the floor stands, the target's segments are referenced.
	return target.head().Snapshot.Length, overlay(holes, extents), v.checkFloor(ctx, st)
}
