package server

import (
	"cmp"
	"context"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/server/internal/memory"
	"graft/server/internal/volume"
)

// PullGraft implements remote.Metastore.
func (s *Server) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	v := s.volumes.Acquire(req.From.Volume)
	defer s.volumes.Release(v)
	st, err := v.Sync(ctx)
	if err == nil && req.Wait > 0 && st.IsAt(req.From) && (req.To == 0 || req.To > req.From.LSN) {
		interval := s.opts.Poll
		if req.Poll > 0 {
			interval = req.Poll
		}
		st, err = v.WaitForCommit(ctx, req.From, req.Wait, interval)
	}
	var g remote.Graft
	if err == nil {
		err = v.Attempt(ctx, st, func(st *volume.State) (err error) {
			g, err = s.graftBetween(ctx, v, st, req.From, cmp.Or(req.To, st.LSN()))
			return err
		})
	}
	return g, divergedIfNoVolume(req.From, err)
}

// graftBetween returns the pages that differ between two commits. to may be the older.
func (s *Server) graftBetween(ctx context.Context, v *volume.Volume, st *volume.State, from graft.Snapshot, to graft.LSN) (remote.Graft, error) {
	if err := cmp.Or(checkInHistory(ctx, v, st, from), st.CheckKept(to)); err != nil {
		return remote.Graft{}, err
	}
	if to == from.LSN {
		return remote.Graft{To: from, Changed: roaring.New(), Data: roaring.New()}, nil
	}
	target, err := v.ViewAt(ctx, st, to)
	if err != nil {
		return remote.Graft{}, err
	}
	g := remote.Graft{To: target.Head().Snapshot, Data: target.Data()}
	if err := memory.Reserve(ctx, memory.SetCost(g.Data)); err != nil {
		return remote.Graft{}, err
	}
	if from.LSN == 0 {
		g.Changed = g.Data.Clone()
		return g, nil
	}
	later := target
	if from.LSN > to {
		if later, err = v.ViewAt(ctx, st, from.LSN); err != nil {
			return remote.Graft{}, err
		}
	}
	g.Changed, err = s.index.ChangedSince(ctx, later, min(from.LSN, to))
	if err != nil {
		return remote.Graft{}, err
	}
	g.Data.And(g.Changed)
	return g, memory.Reserve(ctx, memory.SetCost(g.Changed))
}
