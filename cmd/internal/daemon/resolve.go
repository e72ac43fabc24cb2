package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/fusefs"
	"graft/remote"
	"graft/replica"
)

// resolve ends a conflict. After a fork or a merge the command pushes.
func (d *daemon) resolve(ctx context.Context, s *control.Session, req control.ResolveRequest) (res control.Resolved, err error) {
	v, release, err := d.claimed(ctx, req.Ref)
	if err != nil {
		return res, err
	}
	defer release()
	if v.past != "" {
		return res, v.live()
	}
	if v.pullsProvisionally() {
		return res, fmt.Errorf("a `graft pull %s` from another URL is still running, and could undo this: end it first", v.label())
	}
	if err := d.adopt(ctx, v, req.Endpoint); err != nil {
		return res, err
	}
	// A reset can leave its fork in the store, even if it then fails.
	defer func() {
		for _, fork := range d.trackStore() {
			err = errors.Join(err, fork.update(func(s *settings) {
				s.Mountpoint, s.Superseded, s.Deleted, s.Unconfirmed = "", false, false, false
			}))
		}
	}()
	var saved replica.Saved
	err = d.hosted(v, func() (err error) {
		saved, err = v.resolve(ctx, req, s.Progress)
		return err
	})
	for _, r := range saved.Lost {
		s.Warnf("not saved, as neither this client nor the remote has them: bytes %d to %d", r.Offset, r.Offset+r.Length-1)
	}
	if err == nil {
		err = v.update(func(s *settings) { s.Unconfirmed, s.Imported = false, false })
		d.log.Info("resolved", "volume", req.Ref.ID, "fork", saved.Fork.ID)
	}
	return control.Resolved{Fork: saved.Fork.ID, Name: saved.Fork.Name}, err
}

func (v *volume) resolve(ctx context.Context, req control.ResolveRequest, progress remote.Progress) (saved replica.Saved, err error) {
	switch {
	case req.Merge:
		err = v.ResolveMerge(ctx)
		if refusal := v.Status().LastError; errors.Is(err, replica.ErrUnmergeable) && errors.Is(refusal, graft.ErrDenied) {
			err = fmt.Errorf("%w: %w", replica.ErrUnmergeable, refusal)
		}
	case req.Fork != "":
		if saved, err = v.ResolveFork(ctx, req.Fork, progress); err == nil {
			err = v.update(func(s *settings) { s.Superseded, s.Deleted = false, false })
		}
	default:
		saved, err = v.ResolveReset(ctx, progress)
	}
	return saved, err
}

// hosted runs work that may change the volume's content, whether it is mounted
// or not. The caller holds its claim.
func (d *daemon) hosted(v *volume, work func() error) error {
	if _, m := v.state(); m != nil {
		return work()
	}
	return fusefs.WhileUnmounted(v.Volume, d.log, work)
}

// inConflict explains a conflict, with the ways out that can work.
func inConflict(ctx context.Context, v *volume) error {
	ctx, cancel := context.WithTimeout(ctx, glance)
	defer cancel()
	var merge string
	if v.Pull(ctx, 0) != nil && v.mergeable(v.Status()) { // the pull fails, but learns what the other side changed
		merge = fmt.Sprintf(", or combine both with `graft resolve %s --merge`", v.label())
	}
	return fmt.Errorf("%w: %s has new commits both here and in the remote; keep yours as a new volume with `graft resolve %[2]s --fork NAME`, "+
		"or take the remote's with `graft resolve %[2]s --reset`%s", graft.ErrConflict, v.label(), merge)
}

func (v *volume) mergeable(s replica.Status) bool { return s.Mergeable && fusefs.MayMerge(v.Volume) }
