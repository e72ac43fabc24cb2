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

// resolve ends a conflict. It does not push: after a fork or a merge, the command
// asks for that separately.
func (d *daemon) resolve(ctx context.Context, session *control.Session, req control.ResolveRequest) (result control.Resolved, err error) {
	v, release, err := d.volumes.getWithIDLock(ctx, req.Ref)
	if err != nil {
		return result, err
	}
	defer release()
	if v.isFixed() {
		return result, v.errFixed()
	}
	if v.hasProvisionalPull() {
		return result, fmt.Errorf("a `graft pull %s` from another URL is still running, and could undo this: end it first", v.label())
	}
	if err := v.adoptEndpoint(ctx, req.Endpoint); err != nil {
		return result, err
	}
	// A reset may add its fork to the store, even if it fails afterwards. The fork
	// starts with a copy of v's settings, of which these do not apply to it.
	defer func() {
		for _, fork := range d.volumes.loadFromStore() {
			err = errors.Join(err, fork.updateSettings(func(s *settings) {
				s.Mountpoint = ""
				s.Superseded = false
				s.Deleted = false
				s.Unconfirmed = false
			}))
		}
	}()
	var saved replica.Saved
	err = v.changeContent(d.log, func() (err error) {
		saved, err = resolveAsRequested(ctx, v, req, session.Progress)
		return err
	})
	for _, lost := range saved.Lost {
		session.Warnf("not saved, as neither this client nor the remote has them: bytes %d to %d", lost.Offset, lost.Offset+lost.Length-1)
	}
	if err == nil {
		err = v.updateSettings(func(s *settings) {
			s.Unconfirmed = false
			s.Imported = false
		})
		d.log.Info("resolved", "volume", req.Ref.ID, "fork", saved.Fork.ID)
	}
	return control.Resolved{Fork: saved.Fork.ID, Name: saved.Fork.Name}, err
}

func resolveAsRequested(ctx context.Context, v *volume, req control.ResolveRequest, progress remote.Progress) (saved replica.Saved, err error) {
	switch {
	case req.Merge:
		err = v.replica.ResolveMerge(ctx)
		if refusal := v.replica.Status().LastError; errors.Is(err, replica.ErrUnmergeable) && errors.Is(refusal, graft.ErrDenied) {
			err = fmt.Errorf("%w: %w", replica.ErrUnmergeable, refusal)
		}
	case req.Fork != "":
		if saved, err = v.replica.ResolveFork(ctx, req.Fork, progress); err == nil {
			err = v.updateSettings(func(s *settings) {
				s.Superseded = false
				s.Deleted = false
			})
		}
	default:
		saved, err = v.replica.ResolveReset(ctx, progress)
	}
	return saved, err
}

// explainConflict returns the error for a conflict, which lists the ways of
// resolving it that can work.
func explainConflict(ctx context.Context, v *volume) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	// The pull is expected to fail, but it learns which pages the remote has changed.
	pullErr := v.replica.Pull(ctx, 0)
	var merge string
	if pullErr != nil && v.mergeable(v.replica.Status()) {
		merge = fmt.Sprintf(", or combine both with `graft resolve %s --merge`", v.label())
	}
	return fmt.Errorf("%w: %s has new commits both here and in the remote; keep yours as a new volume with `graft resolve %[2]s --fork NAME`, "+
		"or take the remote's with `graft resolve %[2]s --reset`%s", graft.ErrConflict, v.label(), merge)
}

func (v *volume) mergeable(s replica.Status) bool { return s.Mergeable && fusefs.MayMerge(v.replica) }
