package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/replica"
)

// A pull may be given a URL other than the volume's own. That may be a backup,
// whose commits and answers must not pass for those of the volume's remote.

func (d *daemon) pullForOtherURL(ctx context.Context, s *control.Session, v *volume, req control.PullRequest) (graft.LSN, error) {
	ctx, cancel := context.WithTimeout(ctx, req.Timeout)
	defer cancel()
	brief, cancel := context.WithTimeout(ctx, min(glance, req.Timeout/2))
	defer cancel()
	switch err := v.Confirm(brief); {
	case v.Disowned():
		return 0, v.errOtherURL(v.Status().LastError, req.Endpoint)
	case err != nil:
		return d.pullUnconfirmed(ctx, s, v, req)
	}
	return d.pullAsFarAs(ctx, v, req)
}

// pullAsFarAs pulls from the volume's own remote, and fails if that lacks the
// newest commit of the request's URL.
func (d *daemon) pullAsFarAs(ctx context.Context, v *volume, req control.PullRequest) (graft.LSN, error) {
	given := req.Endpoint
	other, err := d.link(given)
	if err != nil {
		return 0, err
	}
	defer other.release()
	if err := v.accepts(ctx, other); err != nil {
		return 0, err
	}
	wanted, err := other.Snapshot(ctx, v.ID(), graft.Point{})
	if err != nil {
		return 0, err
	}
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
	defer release()
	if err := v.update(func(s *settings) { s.Unconfirmed = true }); err != nil {
		return 0, err
	}
	lsn, err := d.pullThrough(ctx, v, req)
	if err == nil {
		s.Warnf("%s: %s", v.label(), v.unconfirmedWarning())
	}
	return lsn, err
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
	if err := v.Confirm(ctx); err != nil || v.Status().BehindCommits > 0 {
		return err
	}
	return v.update(func(s *settings) { s.Unconfirmed = false })
}

func (v *volume) unconfirmedWarning() string {
	return fmt.Sprintf("it was pulled from another URL while its own remote was away: `graft push %s` checks it against that remote", v.label())
}
