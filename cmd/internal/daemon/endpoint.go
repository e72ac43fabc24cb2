package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote/pool"
	"graft/replica"
)

// link returns the link to a command's endpoint, which the caller must release.
func (d *daemon) link(e control.Endpoint) (*pool.Remote, error) {
	dir := datadir.RemoteDir(e.URL)
	d.mu.Lock()
	defer d.mu.Unlock()
	for path := range d.mounts {
		if datadir.Within(dir, path) {
			return nil, fmt.Errorf("%w: the remote %s lies inside this client's own mount at %s", graft.ErrInvalid, e.URL, path)
		}
	}
	return d.links.Get(pool.Endpoint(e)), nil
}

// accepts reports why the volume cannot be used through l. The volume's own
// remote has taken the credentials even if it then says that the volume is lost.
func (v *volume) accepts(ctx context.Context, l *pool.Remote) error {
	err := v.Accepts(ctx, l)
	if !absent(err) && !errors.Is(err, graft.ErrDiverged) {
		return err
	}
	if s, _ := v.state(); l.URL() != s.Remote {
		// The error loses its kind: nothing is wrong with the volume.
		return fmt.Errorf("%s lives in %s, and cannot use %s: %s", v.label(), s.Remote, l.URL(), err.Error())
	}
	return nil
}

// errOtherURL refuses work through e that needs the volume's own remote. The
// cause loses its kind, so that nobody waits for that remote.
func (v *volume) errOtherURL(cause error, e control.Endpoint) error {
	s, _ := v.state()
	return fmt.Errorf("%s lives in %s: %s; if it has moved, run `graft push %[1]s --remote %[4]s`", v.label(), s.Remote, cause.Error(), e.URL)
}

// confirm asks the volume's own remote whether it has the volume's base, and
// fails if the volume is then rejected. Any other failure is a warning.
func (v *volume) confirm(ctx context.Context, s *control.Session) error {
	if v.Status().State == replica.Rejected {
		return v.Confirm(ctx)
	}
	brief, cancel := context.WithTimeout(ctx, glance)
	defer cancel()
	err := v.Confirm(brief)
	if err == nil || v.Status().State == replica.Rejected {
		return err
	}
	if brief.Err() != nil {
		err = fmt.Errorf("no answer for %v", glance)
	}
	s.Warnf("could not check that the remote of %s still has its commits: %v", v.label(), err)
	return nil
}

// adopt makes e the volume's remote, once that has accepted it. The caller
// holds the volume's claim.
func (d *daemon) adopt(ctx context.Context, v *volume, e control.Endpoint) error {
	if s, _ := v.state(); s.endpoint() == e {
		return nil
	}
	l, err := d.link(e)
	if err != nil {
		return err
	}
	defer l.Release()
	if err := v.accepts(ctx, l); err != nil {
		return err
	}
	return d.switchTo(v, e)
}

func (d *daemon) switchTo(v *volume, e control.Endpoint) error {
	if err := v.update(func(s *settings) { s.setEndpoint(e, d.Dir) }); err != nil {
		return err
	}
	l := d.links.Get(pool.Endpoint(e))
	v.mu.Lock()
	old := v.link
	v.link = l
	v.mu.Unlock()
	v.SetRemote(l)
	old.Release()
	return nil
}

// borrow runs work with a command's endpoint in place of the volume's. The
// pushes and polls of the background go on with the volume's own.
func (d *daemon) borrow(ctx context.Context, v *volume, e control.Endpoint, work func(context.Context) error) error {
	if s, _ := v.state(); s.endpoint() == e {
		return work(ctx)
	}
	l, err := d.link(e)
	if err != nil {
		return err
	}
	defer l.Release()
	if err := v.accepts(ctx, l); err != nil {
		return err
	}
	if s, _ := v.state(); s.Remote != e.URL && !replica.IsProvisional(ctx) {
		// A backup that cannot show the base may have gone on with another history.
		if err := v.ShowsBase(ctx, l); errors.Is(err, graft.ErrGone) {
			return work(ctx)
		} else if err != nil {
			return err
		}
	}
	defer l.ServePages(v.ID())()
	return work(pool.Redirect(ctx, l))
}
