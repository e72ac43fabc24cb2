package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/retry"
	"graft/remote"
	"graft/replica"
)

// stallTimeout is how long a push with no timeout may go on without progress.
const stallTimeout = 30 * time.Second

var pushBackoff = retry.Backoff{First: 50 * time.Millisecond, Max: time.Second}

// push handles a command that waits for a push. The background pushes are the
// replica's own work, and do not come through here.
func (d *daemon) push(ctx context.Context, session *control.Session, req control.PushRequest) (graft.LSN, error) {
	v, err := d.volumes.get(req.Ref)
	if err != nil {
		return 0, err
	}
	if !v.isFixed() {
		err = retryPush(ctx, req.Timeout, session.Progress, func(ctx context.Context, progress remote.Progress) error {
			if req.SaveEndpoint {
				return d.pushAndConfirm(ctx, session, v, req.Endpoint, progress)
			}
			if req.CheckImport {
				return v.checkImport(ctx, req.Endpoint)
			}
			return pushKeepingEndpoint(ctx, v, req.Endpoint, progress)
		})
	}
	status := v.replica.Status()
	if err == nil && errors.Is(status.LastError, graft.ErrDiverged) {
		session.Warnf("the remote of %s has lost commits that this client still has; `graft status %[1]s` says more", v.label())
	}
	switch withheld := status.Withheld; {
	case err != nil || withheld.Reason == "":
	case withheld.Writes && req.SaveEndpoint:
		// Only `graft push` fails for this. A command that pushes as a first step
		// needs no more than the last commit.
		return status.RemoteLSN, fmt.Errorf("the remote has the last commit of %s, but not all of its file: %s", v.label(), withheld.Reason)
	default:
		session.Warnf("%s", withheld.Reason)
	}
	return status.RemoteLSN, explainPushError(ctx, v, err)
}

// pushAndConfirm is one attempt of `graft push`.
func (d *daemon) pushAndConfirm(ctx context.Context, session *control.Session, v *volume, endpoint control.Endpoint, progress remote.Progress) error {
	before := v.replica.Status().RemoteLSN
	if err := d.pushAdoptingEndpoint(ctx, v, endpoint, progress); err != nil {
		return err
	}
	if err := d.confirmPull(ctx, v); err != nil {
		return err
	}
	if after := v.replica.Status(); after.RemoteLSN != before && after.State != replica.Rejected {
		return nil
	}
	// With nothing to push, the remote has not been asked yet.
	return confirmBase(ctx, session, v)
}

// confirmBase asks the volume's own remote whether it has the volume's base. It
// fails if the volume is then rejected, and only warns of any other failure.
func confirmBase(ctx context.Context, session *control.Session, v *volume) error {
	if v.replica.Status().State == replica.Rejected {
		return v.replica.ConfirmBase(ctx)
	}
	probeCtx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	err := v.replica.ConfirmBase(probeCtx)
	if err == nil || v.replica.Status().State == replica.Rejected {
		return err
	}
	if probeCtx.Err() != nil {
		err = fmt.Errorf("no answer for %v", probeTimeout)
	}
	session.Warnf("could not check that the remote of %s still has its commits: %v", v.label(), err)
	return nil
}

// pushAdoptingEndpoint makes the command's endpoint the volume's own, and pushes.
func (d *daemon) pushAdoptingEndpoint(ctx context.Context, v *volume, endpoint control.Endpoint, progress remote.Progress) error {
	old := v.currentSettings().endpoint()
	if old == endpoint {
		return v.replica.Push(ctx, progress)
	}
	if err := d.volumes.withIDLock(ctx, v.id(), func() error { return v.adoptEndpoint(ctx, endpoint) }); err != nil {
		return err
	}
	err := v.replica.Push(ctx, progress)
	if errors.Is(err, graft.ErrDenied) {
		// Credentials that can read but not write must not replace the earlier ones.
		err = errors.Join(err, d.volumes.withIDLock(d.lifecycle.ctx, v.id(), func() error { return v.setEndpoint(old) }))
	}
	return err
}

// pushKeepingEndpoint tries the volume's own credentials before the command's,
// since a command that only reads may have read-only ones. It never pushes to
// another URL: that may be a backup, and the volume's own remote would never get
// the commits.
func pushKeepingEndpoint(ctx context.Context, v *volume, endpoint control.Endpoint, progress remote.Progress) error {
	push := func(ctx context.Context) error { return v.replica.Push(ctx, progress) }
	err := push(ctx)
	own := v.currentSettings().endpoint()
	denied := errors.Is(err, graft.ErrDenied)
	if own.URL != endpoint.URL && (denied || errors.Is(err, graft.ErrUnavailable)) {
		return v.errOtherURL(err, endpoint)
	}
	if denied && own != endpoint {
		return v.withEndpoint(ctx, endpoint, push)
	}
	return err
}

// explainPushError adds to a push's error what the user can do about it.
func explainPushError(ctx context.Context, v *volume, err error) error {
	switch {
	case errors.Is(err, graft.ErrConflict):
		return explainConflict(ctx, v)
	case errors.Is(err, graft.ErrDenied):
		return fmt.Errorf("%w; the commits are kept: run `graft push %s` with credentials that may write", err, v.label())
	case isMissingOrDiverged(err):
		return fmt.Errorf("%w; `graft resolve %s --fork NAME` saves this client's commits", err, v.label())
	case errors.Is(err, graft.ErrUnavailable):
		return fmt.Errorf("%w; the commits are safe on this disk", err)
	}
	return err
}

// retryPush repeats push while the remote is unavailable, until the timeout. With
// a timeout of zero it gives up only when the push stalls: no byte is sent, or the
// attempts fail without getting further than before.
func retryPush(ctx context.Context, timeout time.Duration, report remote.Progress, push func(context.Context, remote.Progress) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	limit := timeout
	timedOut := fmt.Errorf("%w: not done after %v", graft.ErrUnavailable, timeout)
	if timeout == 0 {
		limit = stallTimeout
		timedOut = fmt.Errorf("%w: no progress for %v", graft.ErrUnavailable, stallTimeout)
	}
	watchdog := replica.NewWatchdog(limit, func() { cancel(timedOut) })
	defer watchdog.Stop()
	progress := func(done, total int64) {
		report(done, total)
		if timeout == 0 { // progress does not extend a timeout that the user gave
			watchdog.Progress(done, total)
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	var lastErr error
	for range retry.Attempts(ctx, pushBackoff) {
		err := push(ctx, progress)
		if err == nil || ctx.Err() == nil && !errors.Is(err, graft.ErrUnavailable) {
			return err
		}
		if ctx.Err() == nil {
			lastErr = err
		}
		watchdog.Failed()
	}
	if lastErr != nil && errors.Is(context.Cause(ctx), timedOut) {
		return fmt.Errorf("gave up after %v: %w", limit, lastErr)
	}
	return context.Cause(ctx)
}
