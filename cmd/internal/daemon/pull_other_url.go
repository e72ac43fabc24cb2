package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/replica"
)

// A pull may be given a URL other than the volume's own. That may be a backup,
// whose commits and answers must not pass for those of the volume's remote.

func (d *daemon) pullForOtherURL(ctx context.Context, s *control.Session, v *volume, req control.PullRequest) (graft.LSN, error) {
	ctx, cancel := context.WithTimeout(ctx, req.Timeout)
	defer cancel()
	brief, cancel := context.WithTimeout(ctx, min(glance, req.Timeout/2))
	defer cancel()
	ownErr := v.Confirm(brief)
	if v.Disowned() {
		return 0, v.errOtherURL(v.Status().LastError, req.Endpoint)
	}
	wanted, err := d.newestAt(ctx, v, req.Endpoint)
	if err != nil {
		return 0, err
	}
	if ownErr == nil {
		return d.pullAsFarAs(ctx, v, req, wanted)
	}
	// A backup's commits would put unpushed ones in a conflict that the remote does not have.
	if status := v.Status(); status.UnpushedCommits > 0 && max(wanted.LSN, req.MinLSN) > status.RemoteLSN {
		return 0, v.errOtherURL(fmt.Errorf("it has unpushed commits, and %w", ownErr), req.Endpoint)
	}
	return d.pullUnconfirmed(ctx, s, v, req)
}

// newestAt returns the volume's newest commit at another URL.
func (d *daemon) newestAt(ctx context.Context, v *volume, e control.Endpoint) (graft.Snapshot, error) {
	other, err := d.link(e)
	if err != nil {
		return graft.Snapshot{}, err
	}
	defer other.Release()
	if err := v.accepts(ctx, other); err != nil {
		return graft.Snapshot{}, err
	}
	return other.Snapshot(ctx, v.ID(), graft.Point{})
}

// pullAsFarAs pulls from the volume's own remote, and fails if that lacks the wanted commit.
func (d *daemon) pullAsFarAs(ctx context.Context, v *volume, req control.PullRequest, wanted graft.Snapshot) (graft.LSN, error) {
	given := req.Endpoint
	own, _ := v.state()
	req.Endpoint = own.endpoint()
	lsn, err := d.pullFromOwnURL(ctx, v, req)
	if err == nil {
		err = v.RemoteHas(ctx, wanted)
	}
	if errors.Is(err, replica.ErrElsewhere) {
		err = v.errOtherURL(fmt.Errorf("it lacks commit %d of %s", wanted.LSN, given.URL), given)
	}
	return lsn, err
}

// pullUnconfirmed pulls from the request's URL while the volume's own remote
// gives no answer. The volume is not synced until confirmPull has succeeded.
func (d *daemon) pullUnconfirmed(ctx context.Context, s *control.Session, v *volume, req control.PullRequest) (graft.LSN, error) {
	release, err := d.claim(ctx, v.ID())
	if err != nil {
		return 0, err
	}
	v.countProvisionalPull(1)
	defer v.countProvisionalPull(-1)
	err = v.update(func(s *settings) { s.Unconfirmed = true })
	release() // an unmount must not wait for the pull
	if err != nil {
		return 0, err
	}
	lsn, err := d.pullThrough(replica.Provisional(ctx), v, req)
	if err == nil {
		s.Warnf("%s: %s", v.label(), v.unconfirmedWarning())
	}
	return lsn, err
}

func (v *volume) countProvisionalPull(change int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.provisionalPulls += change
}

func (v *volume) pullsProvisionally() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.provisionalPulls > 0
}

// confirmPull ends the doubt that pullUnconfirmed left, if the volume's own
// remote has what was pulled.
func (d *daemon) confirmPull(ctx context.Context, v *volume) error {
	if s, _ := v.state(); !s.Unconfirmed {
		return nil
	}
	release, err := d.claim(ctx, v.ID())
	if err != nil {
		return err
	}
	defer release()
	if v.pullsProvisionally() {
		return nil
	}
	if err := v.Confirm(ctx); err != nil {
		return err
	}
	return v.update(func(s *settings) { s.Unconfirmed = false })
}

func (v *volume) unconfirmedWarning() string {
	return fmt.Sprintf("it was pulled from another URL while its own remote was away: `graft push %s` checks it against that remote", v.label())
}
