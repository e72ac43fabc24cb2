package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/replica"
)

// resolve ends a conflict. After a fork or a merge the command pushes.
func (d *daemon) resolve(ctx context.Context, s *control.Session, req control.ResolveRequest) (res control.Resolved, err error) {
	v, release, err := d.claimed(ctx, req.Ref)
	if err != nil {
		return res, err
	}
	defer release()
	if err := v.live(); err != nil {
		return res, err
	}
	if err := d.adopt(ctx, v, req.Endpoint); err != nil {
		return res, err
	}
	// A reset can leave its fork in the store, even if it then fails.
	defer func() {
		for _, fork := range d.trackStore() {
			err = errors.Join(err, fork.update(func(s *settings) { s.Mountpoint, s.Superseded, s.Deleted = "", false, false }))
		}
	}()
	var saved replica.Saved
	switch {
	case req.Merge:
		err = v.ResolveMerge(ctx)
		if refusal := v.Status().LastError; errors.Is(err, replica.ErrUnmergeable) && errors.Is(refusal, graft.ErrDenied) {
			err = fmt.Errorf("%w: %w", replica.ErrUnmergeable, refusal)
		}
	case req.Fork != "":
		if saved, err = v.ResolveFork(ctx, req.Fork, s.Progress); err == nil {
			err = v.update(func(s *settings) { s.Superseded, s.Deleted = false, false })
		}
	default:
		saved, err = v.ResolveReset(ctx, s.Progress)
	}
	for _, r := range saved.Lost {
		s.Warnf("not saved, as neither this client nor the remote has them: bytes %d to %d", r.Offset, r.Offset+r.Length-1)
	}
	if err == nil {
		d.log.Info("resolved", "volume", req.Ref.ID, "fork", saved.Fork.ID)
	}
	return control.Resolved{Fork: saved.Fork.ID}, err
}
