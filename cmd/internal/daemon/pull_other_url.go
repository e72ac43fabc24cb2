package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/replica"
)

// pullForOtherURL handles a pull that names another URL than the volume's own.
// That URL may be a backup, whose commits and answers must never be mistaken for
// those of the volume's own remote. So the commits come from the own remote
// whenever it answers.
func (d *daemon) pullForOtherURL(ctx context.Context, session *control.Session, v *volume, req control.PullRequest) (graft.LSN, error) {
	ctx, cancel := context.WithTimeout(ctx, req.Timeout)
	defer cancel()
	probeCtx, cancel := context.WithTimeout(ctx, min(probeTimeout, req.Timeout/2))
	defer cancel()
	ownErr := v.replica.ConfirmBase(probeCtx)
	if v.replica.Disowned() {
		return 0, v.errOtherURL(v.replica.Status().LastError, req.Endpoint)
	}
	wanted, err := v.newestCommitAt(ctx, req.Endpoint)
	if err != nil {
		return 0, err
	}
	if ownErr == nil {
		return d.pullFromOwnURLUpTo(ctx, v, req, wanted)
	}
	// A backup's commits would put the unpushed ones into a conflict that does not
	// exist in the own remote.
	if status := v.replica.Status(); status.UnpushedCommits > 0 && max(wanted.LSN, req.MinLSN) > status.RemoteLSN {
		return 0, v.errOtherURL(fmt.Errorf("it has unpushed commits, and %w", ownErr), req.Endpoint)
	}
	return d.pullUnconfirmed(ctx, session, v, req)
}

func (v *volume) newestCommitAt(ctx context.Context, endpoint control.Endpoint) (graft.Snapshot, error) {
	r, err := v.remotes.get(endpoint)
	if err != nil {
		return graft.Snapshot{}, err
	}
	defer r.Release()
	if err := v.checkRemote(ctx, r); err != nil {
		return graft.Snapshot{}, err
	}
	return r.Snapshot(ctx, v.id(), graft.Point{})
}

// pullFromOwnURLUpTo pulls from the volume's own remote, and fails if that remote
// lacks the wanted commit.
func (d *daemon) pullFromOwnURLUpTo(ctx context.Context, v *volume, req control.PullRequest, wanted graft.Snapshot) (graft.LSN, error) {
	given := req.Endpoint
	req.Endpoint = v.currentSettings().endpoint()
	lsn, err := d.pullFromOwnURL(ctx, v, req)
	if err == nil {
		err = v.replica.CheckRemoteHas(ctx, wanted)
	}
	if errors.Is(err, replica.ErrOtherStore) {
		err = v.errOtherURL(fmt.Errorf("it lacks commit %d of %s", wanted.LSN, given.URL), given)
	}
	return lsn, err
}

// pullUnconfirmed pulls from the request's URL, because the volume's own remote
// does not answer. The volume's state is not "synced" again until confirmPull has
// succeeded.
func (d *daemon) pullUnconfirmed(ctx context.Context, session *control.Session, v *volume, req control.PullRequest) (graft.LSN, error) {
	release, err := d.volumes.lockID(ctx, v.id())
	if err != nil {
		return 0, err
	}
	v.addProvisionalPulls(1)
	defer v.addProvisionalPulls(-1)
	err = v.updateSettings(func(s *settings) { s.Unconfirmed = true })
	release() // an unmount needs the id lock, and must not wait for the pull
	if err != nil {
		return 0, err
	}
	lsn, err := pullWithRetries(replica.Provisional(ctx), v, req)
	if err == nil {
		session.Warnf("%s: %s", v.label(), unconfirmedWarning(v))
	}
	return lsn, err
}

// confirmPull clears settings.Unconfirmed if the volume's own remote has the
// commits that pullUnconfirmed fetched. It does nothing while such a pull is
// still in progress, since that may fetch more.
func (d *daemon) confirmPull(ctx context.Context, v *volume) error {
	if !v.currentSettings().Unconfirmed {
		return nil
	}
	return d.volumes.withIDLock(ctx, v.id(), func() error {
		if v.hasProvisionalPull() {
			return nil
		}
		if err := v.replica.ConfirmBase(ctx); err != nil {
			return err
		}
		return v.updateSettings(func(s *settings) { s.Unconfirmed = false })
	})
}

func unconfirmedWarning(v *volume) string {
	return fmt.Sprintf("it was pulled from another URL while its own remote was away: `graft push %s` checks it against that remote", v.label())
}
