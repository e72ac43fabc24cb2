package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
	"graft/remote/pool"
	"graft/remote/transfer"
	"graft/replica"
)

// replace makes the commit of a restore or an import, for a volume that this client
// has. The command cannot make it alone: the local copy would stay on the old
// commit, and the next write of a program would put the volume in conflict.
func (d *daemon) replace(ctx context.Context, session *control.Session, req control.ReplaceRequest) (graft.Snapshot, error) {
	v, release, err := d.volumes.getWithIDLock(ctx, req.Ref)
	if err != nil {
		return graft.Snapshot{}, err
	}
	defer release()
	given, err := d.remotes.get(req.Endpoint)
	if err != nil {
		return graft.Snapshot{}, err
	}
	defer given.Release()
	settings, m := v.settingsAndMount()
	r := &replacement{volume: v, remote: given, change: req.Change, writable: m != nil && !m.readOnly}
	if m != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(m.forced, cancel)()
	}
	staged := d.importer.lookup(session)
	if staged != nil && staged.volume == v {
		r.stagedPages = staged.pages
	}

	var made graft.Snapshot
	ownURL := settings.Remote == req.Endpoint.URL
	err = v.replica.CheckContinuesHistory(ctx, given)
	diverged := errors.Is(err, graft.ErrDiverged)
	if diverged && ownURL && !settings.Imported {
		_ = v.replica.ConfirmBase(pool.Redirect(ctx, given)) // fails too, and stores the rejection
	}
	switch {
	case diverged && ownURL && r.writable:
		return made, fmt.Errorf("nothing was changed, as the mount could not follow: %w", explainPushError(ctx, v, err))
	case diverged, err == nil && !ownURL && !r.writable:
		made, err = r.commitInRemoteOnly(ctx, replica.ErrOtherStore)
	case err == nil && !ownURL:
		// Check the volume's own remote first. If it were unavailable, programs would
		// stay blocked until it answers.
		if err := v.replica.ConfirmBase(ctx); err != nil {
			return made, fmt.Errorf("nothing was changed, as %w", v.errOtherURL(err, req.Endpoint))
		}
		made, err = r.commitAndApply(ctx, given)
	case err == nil:
		err = v.changeContent(d.log, func() (err error) {
			return v.withEndpoint(ctx, req.Endpoint, func(ctx context.Context) error {
				made, err = r.commitAndApply(ctx, nil)
				return err
			})
		})
		if made.LSN == 0 && errors.Is(err, replica.ErrBlocked) && m != nil && m.readOnly {
			// No program can write to this mount, so it can safely pull the commit later.
			made, err = r.commitInRemoteOnly(ctx, err)
		}
	}
	if staged != nil && made.LSN != 0 {
		staged.committed = true
	}
	return made, r.explain(ctx, session, made, err)
}

// A replacement is the state of one call of replace.
type replacement struct {
	volume *volume
	// remote is the one that the command gave.
	remote      *pool.Remote
	change      transfer.Change
	stagedPages *replica.Staging
	// writable means that programs can write to the volume.
	writable bool
	// sent means that the remote may have received the commit.
	sent bool
}

func (r *replacement) commit(ctx context.Context, to remote.Remote, head graft.Snapshot) (graft.Snapshot, error) {
	r.sent = true
	made, err := r.change.Commit(ctx, to, head)
	if errors.Is(err, graft.ErrConflict) {
		err = replica.ErrConcurrentCommit
	}
	return made, err
}

// commitInRemoteOnly makes the commit, and does not change the local copy. After a
// success it returns the commit together with whyNotApplied.
func (r *replacement) commitInRemoteOnly(ctx context.Context, whyNotApplied error) (graft.Snapshot, error) {
	made, err := r.commit(ctx, r.remote, r.change.Base)
	return made, cmp.Or(err, whyNotApplied)
}

// commitAndApply blocks the programs that use the volume, makes the commit, and
// applies it to the local copy. If to is nil, the commit goes to the volume's own
// remote.
func (r *replacement) commitAndApply(ctx context.Context, to remote.Remote) (graft.Snapshot, error) {
	firstPage := sync.OnceValues(func() ([]byte, error) { return r.change.FirstPage(ctx, r.remote) })
	return r.volume.replica.Replace(ctx, replica.Replacement{Remote: to, Base: r.change.Base, FirstPage: firstPage, Staged: r.stagedPages, Commit: r.commit})
}

// explain turns the outcome into the command's warning or error.
func (r *replacement) explain(ctx context.Context, session *control.Session, made graft.Snapshot, err error) error {
	label := r.volume.label()
	risk := fmt.Sprintf("if a program writes before `graft pull %s` has succeeded, the volume is in conflict, and `graft resolve %[1]s --reset` completes the change", label)
	switch committed := made.LSN != 0; {
	case err == nil:
	case committed && errors.Is(err, replica.ErrOtherStore):
		session.Warnf("this client's copy of %s does not show commit %d: it has another remote, or another history", label, made.LSN)
	case committed && r.writable:
		// The error is not wrapped, because the volume is not in conflict yet.
		return fmt.Errorf("commit %d is in the remote, but the mount could not follow: %s; %s", made.LSN, err.Error(), risk)
	case committed:
		session.Warnf("this client does not show commit %d yet: %v", made.LSN, err)
	case r.sent && r.writable && errors.Is(err, graft.ErrUnavailable):
		return fmt.Errorf("%w; if it has, and %s", err, risk)
	case errors.Is(err, replica.ErrBlocked):
		return fmt.Errorf("nothing was changed, as the change to %s is blocked%s", label, strings.TrimPrefix(err.Error(), replica.ErrBlocked.Error()))
	case errors.Is(err, replica.ErrConcurrentCommit):
		return control.ConcurrentCommitError(label)
	case errors.Is(err, graft.ErrConflict):
		return explainConflict(ctx, r.volume)
	default:
		return err
	}
	return nil
}
