package server

import (
	"context"

	"graft"
	"graft/remote"
	"graft/server/internal/gc"
	"graft/server/internal/verify"
)

// Collect implements remote.Remote. It runs garbage collection once.
func (s *Server) Collect(ctx context.Context, req remote.CollectRequest, progress remote.Progress) (remote.Collected, error) {
	checkpoint := func(ctx context.Context, id graft.VolumeID, at graft.Point, dryRun bool) (bool, error) {
		_, raised, err := s.checkpoint(ctx, id, at, dryRun)
		return raised, err
	}
	return gc.Collect(ctx, s.bucket, req, checkpoint, progress)
}

// Verify implements remote.Remote.
func (s *Server) Verify(ctx context.Context, id graft.VolumeID, progress remote.Progress) ([]string, error) {
	return verify.Volume(ctx, s.bucket, id, progress)
}
