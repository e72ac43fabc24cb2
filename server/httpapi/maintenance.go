package httpapi

import (
	"context"
	"errors"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"graft"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
)

func (s metastore) Checkpoint(ctx context.Context, req *connect.Request[wire.PointRequest], out *connect.ServerStream[wire.CheckpointResponse]) error {
	return answer(ctx, s.Service, out, func(*reply[wire.CheckpointResponse]) (*wire.CheckpointResponse, error) {
		var d wire.Decoder
		volume, at := d.Point(req.Msg)
		if err := s.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		release, err := s.awaitUpkeep(ctx)
		if err != nil {
			return nil, err
		}
		defer release()
		floor, err := s.remote.Checkpoint(ctx, volume, at)
		return &wire.CheckpointResponse{Floor: uint64(floor)}, err
	})
}

func (s metastore) Collect(ctx context.Context, req *connect.Request[wire.CollectRequest], out *connect.ServerStream[wire.CollectResponse]) error {
	return answer(ctx, s.Service, out, func(r *reply[wire.CollectResponse]) (*wire.CollectResponse, error) {
		release, err := s.awaitUpkeep(ctx)
		if err != nil {
			return nil, err
		}
		defer release()
		collect := remote.CollectRequest{Grace: req.Msg.GetGrace().AsDuration(), DryRun: req.Msg.GetDryRun()}
		if keep := req.Msg.GetKeep(); keep != nil {
			collect.Keep = new(keep.AsDuration())
		}
		c, err := s.remote.Collect(ctx, collect, progressTo(r, func(p *wire.Progress) *wire.CollectResponse { return &wire.CollectResponse{Progress: p} }))
		return &wire.CollectResponse{
			Checkpointed:   int64(c.Checkpointed),
			DeletedObjects: int64(c.DeletedObjects), DeletedBytes: c.DeletedBytes,
			WaitingObjects: int64(c.WaitingObjects), WaitingBytes: c.WaitingBytes,
		}, err
	})
}

func (s metastore) Verify(ctx context.Context, req *connect.Request[wire.VerifyRequest], out *connect.ServerStream[wire.VerifyResponse]) error {
	return answer(ctx, s.Service, out, func(r *reply[wire.VerifyResponse]) (*wire.VerifyResponse, error) {
		var d wire.Decoder
		volume := d.VolumeID(req.Msg.GetVolume())
		if err := s.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		release, err := s.awaitUpkeep(ctx)
		if err != nil {
			return nil, err
		}
		defer release()
		damaged, err := s.remote.Verify(ctx, volume, progressTo(r, func(p *wire.Progress) *wire.VerifyResponse { return &wire.VerifyResponse{Progress: p} }))
		for i, line := range damaged {
			damaged[i] = transport.Printable(line)
		}
		return &wire.VerifyResponse{Damaged: damaged}, err
	})
}

// progressTo passes on as much progress as a person can follow.
func progressTo[Res any](r *reply[Res], wrap func(*wire.Progress) *Res) remote.Progress {
	sometimes := rate.Sometimes{Interval: 100 * time.Millisecond}
	return func(done, total int64) {
		send := func() { _ = r.send(wrap(&wire.Progress{Done: done, Total: total})) }
		if done == total {
			send()
		} else {
			sometimes.Do(send)
		}
	}
}

// keep runs a collection at every interval until ctx ends. Any number of
// servers may do so on one store.
func (s *Service) keep(ctx context.Context, req remote.CollectRequest, interval time.Duration) {
	for {
		start := time.Now()
		c, err := s.remote.Collect(ctx, req, nil)
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, graft.ErrNotFound) {
			err = nil // the store has no volume yet
		}
		s.metrics.collections.WithLabelValues(wire.Outcome(err)).Inc()
		s.metrics.collectedBytes.Add(float64(c.DeletedBytes))
		if err != nil {
			s.opts.Logger.Error("collection failed", "error", err)
		} else {
			s.opts.Logger.Info("collected", "checkpointed", c.Checkpointed, "deleted_objects", c.DeletedObjects,
				"deleted_bytes", c.DeletedBytes, "waiting_bytes", c.WaitingBytes, "seconds", time.Since(start).Seconds())
		}
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return
		}
	}
}
