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

// replace commits a restore or an import. A commit that went past this client
// would put it in conflict with itself as soon as a program wrote.
func (d *daemon) replace(ctx context.Context, s *control.Session, req control.ReplaceRequest) (graft.Snapshot, error) {
	v, release, err := d.claimed(ctx, req.Ref)
	if err != nil {
		return graft.Snapshot{}, err
	}
	defer release()
	l, err := d.link(req.Endpoint)
	if err != nil {
		return graft.Snapshot{}, err
	}
	defer l.Release()
	settings, m := v.state()
	r := &replacement{volume: v, link: l, change: req.Change, writable: m != nil && !m.readOnly}
	if m != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(m.forced, cancel)()
	}
	im := d.importOf(s)
	if im != nil && im.volume == v {
		r.staged = im.Staging
	}

	var made graft.Snapshot
	ownRemote := settings.Remote == req.Endpoint.URL
	err = v.Continues(ctx, l)
	diverged := errors.Is(err, graft.ErrDiverged)
	if diverged && ownRemote && !settings.Imported {
		_ = v.Confirm(pool.Redirect(ctx, l)) // stores the rejection
	}
	switch {
	case diverged && ownRemote && r.writable:
		return made, fmt.Errorf("nothing was changed, as the mount could not follow: %w", explainPush(ctx, v, err))
	case diverged, err == nil && !ownRemote && !r.writable:
		made, err = r.commitPast(ctx, replica.ErrElsewhere)
	case err == nil && !ownRemote:
		// Programs would be held off until the volume's own remote answers.
		if err := v.Confirm(ctx); err != nil {
			return made, fmt.Errorf("nothing was changed, as %w", v.errOtherURL(err, req.Endpoint))
		}
		made, err = r.commitUnder(ctx, l)
	case err == nil:
		err = d.hosted(v, func() (err error) {
			return d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) error {
				made, err = r.commitUnder(ctx, nil)
				return err
			})
		})
		if made.LSN == 0 && errors.Is(err, replica.ErrHeld) && m != nil && m.readOnly {
			made, err = r.commitPast(ctx, err) // nobody can write here, so the mount may follow later
		}
	}
	if im != nil && made.LSN != 0 {
		im.forNothing = false
	}
	return made, r.explain(ctx, s, made, err)
}

// A replacement is one call of replace.
type replacement struct {
	volume *volume
	link   *pool.Remote
	change transfer.Change
	staged *replica.Staging
	// writable says that programs can write to the volume, and sent that the
	// remote may have got the commit.
	writable, sent bool
}

func (r *replacement) commit(ctx context.Context, to remote.Remote, head graft.Snapshot) (graft.Snapshot, error) {
	r.sent = true
	made, err := r.change.Commit(ctx, to, head)
	if errors.Is(err, graft.ErrConflict) {
		err = replica.ErrOvertaken
	}
	return made, err
}

// commitPast leaves this client's copy as it is. With a commit it returns why.
func (r *replacement) commitPast(ctx context.Context, why error) (graft.Snapshot, error) {
	made, err := r.commit(ctx, r.link, r.change.Base)
	return made, cmp.Or(err, why)
}

// commitUnder holds programs off. With no other remote it commits to the volume's own.
func (r *replacement) commitUnder(ctx context.Context, other remote.Remote) (graft.Snapshot, error) {
	firstPage := sync.OnceValues(func() ([]byte, error) { return r.change.FirstPage(ctx, r.link) })
	return r.volume.Replace(ctx, replica.Replacement{Remote: other, Base: r.change.Base, FirstPage: firstPage, Staged: r.staged, Commit: r.commit})
}

// explain turns the outcome into the command's warning or error.
func (r *replacement) explain(ctx context.Context, s *control.Session, made graft.Snapshot, err error) error {
	label := r.volume.label()
	danger := fmt.Sprintf("if a program writes before `graft pull %s` has succeeded, the volume is in conflict, and `graft resolve %[1]s --reset` completes the change", label)
	switch landed := made.LSN != 0; {
	case err == nil:
	case landed && errors.Is(err, replica.ErrElsewhere):
		s.Warnf("this client's copy of %s does not show commit %d: it has another remote, or another history", label, made.LSN)
	case landed && r.writable:
		// The error loses its kind, as the volume is not in conflict yet.
		return fmt.Errorf("commit %d is in the remote, but the mount could not follow: %s; %s", made.LSN, err.Error(), danger)
	case landed:
		s.Warnf("this client does not show commit %d yet: %v", made.LSN, err)
	case r.sent && r.writable && errors.Is(err, graft.ErrUnavailable):
		return fmt.Errorf("%w; if it has, and %s", err, danger)
	case errors.Is(err, replica.ErrHeld):
		return fmt.Errorf("nothing was changed, as the file of %s is%s", label, strings.TrimPrefix(err.Error(), "the pull is"))
	case errors.Is(err, replica.ErrOvertaken):
		return control.ErrOvertaken(label)
	case errors.Is(err, graft.ErrConflict):
		return inConflict(ctx, r.volume)
	default:
		return err
	}
	return nil
}
