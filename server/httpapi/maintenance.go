package httpapi

import (
	"context"
	"errors"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"graft"
	"graft/internal/retry"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
)

func (s *metastore) Checkpoint(ctx context.Context, req *connect.Request[wire.PointRequest], out *connect.ServerStream[wire.CheckpointResponse]) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.CheckpointResponse]) (*wire.CheckpointResponse, error) {
		var d wire.Decoder
		volume, at := d.Point(req.Msg)
		if err := s.auth.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		release, err := s.budgets.awaitMaintenance(ctx, s.stopping)
		if err != nil {
			return nil, err
		}
		defer release()
		floor, err := s.remote.Checkpoint(ctx, volume, at)
		return &wire.CheckpointResponse{Floor: uint64(floor)}, err
	})
}

func (s *metastore) Collect(ctx context.Context, req *connect.Request[wire.CollectRequest], out *connect.ServerStream[wire.CollectResponse]) error {
	return respond(ctx, s.heartbeat, out, func(r *reply[wire.CollectResponse]) (*wire.CollectResponse, error) {
		release, err := s.budgets.awaitMaintenance(ctx, s.stopping)
		if err != nil {
			return nil, err
		}
		defer release()
		collect := remote.CollectRequest{Grace: req.Msg.GetGrace().AsDuration(), DryRun: req.Msg.GetDryRun()}
		if keep := req.Msg.GetKeep(); keep != nil {
			collect.Keep = new(keep.AsDuration())
		}
		c, err := s.remote.Collect(ctx, collect, throttledProgress(r, func(p *wire.Progress) *wire.CollectResponse { return &wire.CollectResponse{Progress: p} }))
		return &wire.CollectResponse{
			Checkpointed:   int64(c.Checkpointed),
			DeletedObjects: int64(c.DeletedObjects), DeletedBytes: c.DeletedBytes,
			WaitingObjects: int64(c.WaitingObjects), WaitingBytes: c.WaitingBytes,
		}, err
	})
}

func (s *metastore) Verify(ctx context.Context, req *connect.Request[wire.VerifyRequest], out *connect.ServerStream[wire.VerifyResponse]) error {
	return respond(ctx, s.heartbeat, out, func(r *reply[wire.VerifyResponse]) (*wire.VerifyResponse, error) {
		var d wire.Decoder
		volume := d.VolumeID(req.Msg.GetVolume())
		if err := s.auth.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		release, err := s.budgets.awaitMaintenance(ctx, s.stopping)
		if err != nil {
			return nil, err
		}
		defer release()
		damaged, err := s.remote.Verify(ctx, volume, throttledProgress(r, func(p *wire.Progress) *wire.VerifyResponse { return &wire.VerifyResponse{Progress: p} }))
		for i, line := range damaged {
			damaged[i] = transport.Printable(line)
		}
		return &wire.VerifyResponse{Damaged: damaged}, err
	})
}

// throttledProgress sends progress to the client at most ten times a second, and at the end.
func throttledProgress[Res any](r *reply[Res], wrap func(*wire.Progress) *Res) remote.Progress {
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

// collectPeriodically runs garbage collection until ctx ends, with a pause of interval
// between runs. Any number of servers may do so on one store.
func (s *Service) collectPeriodically(ctx context.Context, req remote.CollectRequest, interval time.Duration) {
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
		if !retry.Sleep(ctx, interval) {
			return
		}
	}
}
