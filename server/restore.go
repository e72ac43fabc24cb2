package server

import (
	"context"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/volume"
)

// Restore implements remote.Metastore. Its commit references the old segments, so no
// page is copied.
func (s *Server) Restore(ctx context.Context, req remote.RestoreRequest) (graft.Snapshot, error) {
	if req.To == 0 {
		return graft.Snapshot{}, fmt.Errorf("%w: there is no commit 0 to restore", graft.ErrInvalid)
	}
	v := s.volumes.Acquire(req.Base.Volume)
	defer s.volumes.Release(v)
	return s.propose(ctx, v, proposal{req.Base, req.ID, req.Client, remote.KindRestore,
		func(ctx context.Context, st *volume.State, _ *gcpin.Pin) (int64, []format.Extent, error) {
			return s.restoredExtents(ctx, v, st, req.To)
		}})
}

// restoredExtents returns the length and the extents that take st back to a commit.
func (s *Server) restoredExtents(ctx context.Context, v *volume.Volume, st *volume.State, to graft.LSN) (int64, []format.Extent, error) {
	if notKept := st.CheckKept(to); notKept != nil {
		// st may be a cached state. The error is right only if st is up to date.
		fresh, err := v.Sync(ctx)
		if err != nil {
			return 0, nil, err
		}
		if !fresh.SameEpoch(st) || fresh.LSN() != st.LSN() {
			return 0, nil, volume.ErrStale
		}
		return 0, nil, notKept
	}
	target, err := v.ViewAt(ctx, st, to)
	if err != nil {
		return 0, nil, err
	}
	changed, err := s.index.ChangedSince(ctx, st.View, to)
	if err != nil {
		return 0, nil, err
	}
	extents, err := s.index.Find(ctx, target, extent.SpansOf(changed), func(e format.Extent) bool { return e.Content != format.Hole })
	if err != nil {
		return 0, nil, err
	}
	holes := extent.WithoutFrames(roaring.AndNot(st.View.Data(), target.Data()), format.Hole)
	// The target's segments need no pin: they are in use as long as the floor has not risen.
	return target.Head().Snapshot.Length, extent.Overlay(holes, extents), v.CheckFloor(ctx, st)
}
