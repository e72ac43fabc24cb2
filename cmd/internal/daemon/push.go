package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
	"graft/replica"
)

// standstill is how long a push with no timeout goes on while no byte moves.
const standstill = 30 * time.Second

func (d *daemon) push(ctx context.Context, s *control.Session, req control.PushRequest) (graft.LSN, error) {
	v, err := d.get(req.Ref)
	if err != nil {
		return 0, err
	}
	if v.past == "" {
		err = persist(ctx, req.Timeout, s.Progress, func(ctx context.Context, progress remote.Progress) error {
			if req.Adopt {
				return d.pushAndConfirm(ctx, s, v, req.Endpoint, progress)
			}
			if req.CheckImport {
				return d.checkImport(ctx, v, req.Endpoint)
			}
			return d.pushBorrowing(ctx, v, req.Endpoint, progress)
		})
	}
	status := v.Status()
	if err == nil && errors.Is(status.LastError, graft.ErrDiverged) {
		s.Warnf("the remote of %s has lost commits that this client still has; `graft status %[1]s` says more", v.label())
	}
	switch withheld := status.Withheld; {
	case err != nil || withheld.Reason == "":
	case withheld.Writes && req.Adopt: // commands that push on their way to something else want the last commit
		return status.RemoteLSN, fmt.Errorf("the remote has the last commit of %s, but not all of its file: %s", v.label(), withheld.Reason)
	default:
		s.Warnf("%s", withheld.Reason)
	}
	return status.RemoteLSN, explainPush(ctx, v, err)
}

// pushAndConfirm is one try of `graft push`.
func (d *daemon) pushAndConfirm(ctx context.Context, s *control.Session, v *volume, e control.Endpoint, progress remote.Progress) error {
	before := v.Status().RemoteLSN
	if err := d.pushAdopting(ctx, v, e, progress); err != nil {
		return err
	}
	if err := d.confirmPull(ctx, v); err != nil {
		return err
	}
	if after := v.Status(); after.RemoteLSN != before && after.State != replica.Rejected {
		return nil
	}
	return v.confirm(ctx, s) // with nothing to push, the remote was not asked
}

func (d *daemon) pushAdopting(ctx context.Context, v *volume, e control.Endpoint, progress remote.Progress) error {
	old, _ := v.state()
	if old.endpoint() == e {
		return v.Push(ctx, progress)
	}
	claimed := func(ctx context.Context, work func() error) error {
		release, err := d.claim(ctx, v.ID())
		if err != nil {
			return err
		}
		defer release()
		return work()
	}
	if err := claimed(ctx, func() error { return d.adopt(ctx, v, e) }); err != nil {
		return err
	}
	err := v.Push(ctx, progress)
	if errors.Is(err, graft.ErrDenied) {
		// Credentials that can read but not write must not displace better ones.
		err = errors.Join(err, claimed(d.ctx, func() error { return d.switchTo(v, old.endpoint()) }))
	}
	return err
}

// pushBorrowing tries the volume's own credentials first, since those of a
// command that only reads may not be good for writing. It pushes to no other
// URL: that may be a backup, and the volume's remote would never get the commits.
func (d *daemon) pushBorrowing(ctx context.Context, v *volume, e control.Endpoint, progress remote.Progress) error {
	push := func(ctx context.Context) error { return v.Push(ctx, progress) }
	err := push(ctx)
	s, _ := v.state()
	denied := errors.Is(err, graft.ErrDenied)
	if s.Remote != e.URL && (denied || errors.Is(err, graft.ErrUnavailable)) {
		return v.errOtherURL(err, e)
	}
	if denied && s.endpoint() != e {
		return d.borrow(ctx, v, e, push)
	}
	return err
}

func explainPush(ctx context.Context, v *volume, err error) error {
	switch {
	case errors.Is(err, graft.ErrConflict):
		return inConflict(ctx, v)
	case errors.Is(err, graft.ErrDenied):
		return fmt.Errorf("%w; the commits are kept: run `graft push %s` with credentials that may write", err, v.label())
	case errors.Is(err, graft.ErrDiverged), absent(err):
		return fmt.Errorf("%w; `graft resolve %s --fork NAME` saves this client's commits", err, v.label())
	case errors.Is(err, graft.ErrUnavailable):
		return fmt.Errorf("%w; the commits are safe on this disk", err)
	}
	return err
}

// persist repeats try while the remote is away, until the timeout. With none it
// gives up at a standstill: when no byte moves, or the tries get no further.
func persist(ctx context.Context, timeout time.Duration, report remote.Progress, try func(context.Context, remote.Progress) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	limit, timedOut := timeout, fmt.Errorf("%w: not done after %v", graft.ErrUnavailable, timeout)
	if timeout == 0 {
		limit, timedOut = standstill, fmt.Errorf("%w: no progress for %v", graft.ErrUnavailable, standstill)
	}
	watchdog := replica.NewWatchdog(limit, func() { cancel(timedOut) })
	defer watchdog.Stop()
	progress := func(done, total int64) {
		report(done, total)
		if timeout == 0 { // a timeout runs on, whatever moves
			watchdog.Progress(done, total)
		}
	}
	var cause error
	for pause := 50 * time.Millisecond; ctx.Err() == nil; pause = min(2*pause, time.Second) {
		err := try(ctx, progress)
		if err == nil || ctx.Err() == nil && !errors.Is(err, graft.ErrUnavailable) {
			return err
		}
		if ctx.Err() == nil {
			cause = err
		}
		watchdog.Failed()
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	if cause != nil && errors.Is(context.Cause(ctx), timedOut) {
		return fmt.Errorf("gave up after %v: %w", limit, cause)
	}
	return context.Cause(ctx)
}
