package daemon

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/remote"
	"graft/internal/replica"
)

// replace commits a restore or an import. A commit that went past this client
// would put it in conflict with itself as soon as a program wrote.
func (d *daemon) replace(ctx context.Context, s *control.Session, req control.ReplaceRequest) (made graft.Snapshot, err error) {
	v, release, err := d.claimed(ctx, req.Ref)
	if err != nil {
		return made, err
	}
	defer release()
	l, err := d.link(req.Endpoint)
	if err != nil {
		return made, err
	}
	defer l.release()

	commit := func(ctx context.Context, r remote.Remote, head graft.Snapshot) (graft.Snapshot, error) {
		made, err := req.Change.Commit(ctx, r, head)
		if errors.Is(err, graft.ErrConflict) {
			err = replica.ErrOvertaken
		}
		return made, err
	}
	switch err := v.Accepts(ctx, l); {
	case errors.Is(err, graft.ErrDiverged):
		s.Warnf("this client's copy of %s has another history, and stays as it is", v.label())
		made, err = commit(ctx, l, req.Change.Base)
		return made, explainReplace(ctx, v, err)
	case err != nil:
		return made, err
	}

	firstPage := sync.OnceValues(func() ([]byte, error) { return req.Change.FirstPage(ctx, l) })
	rep := replica.Replacement{Base: req.Change.Base, FirstPage: firstPage, Commit: commit}
	im := d.importOf(s)
	if im != nil && im.volume == v {
		rep.Staged = im.Staging
	}
	err = d.hosted(v, func() error {
		return d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) (err error) {
			made, err = v.Replace(ctx, rep)
			return err
		})
	})
	if _, m := v.state(); made.LSN == 0 && errors.Is(err, replica.ErrHeld) && m != nil && m.readOnly {
		// Nobody can write here, so the mount may follow later.
		held := err
		if made, err = commit(ctx, l, req.Change.Base); err == nil {
			err = held
		}
	}
	if made.LSN == 0 {
		return made, explainReplace(ctx, v, err)
	}
	if _, m := v.state(); err != nil && m != nil && !m.readOnly {
		// The error loses its kind, as the volume is not in conflict yet.
		return made, fmt.Errorf("commit %d is in the remote, but the mount of %s could not follow: %s; if a program writes before `graft pull %[2]s` succeeds, "+
			"the volume is in conflict, and `graft resolve %[2]s --reset` completes the change", made.LSN, v.label(), err.Error())
	} else if err != nil {
		s.Warnf("this client does not show commit %d yet: %v", made.LSN, err)
	}
	if im != nil {
		im.forNothing = false
	}
	return made, nil
}

func explainReplace(ctx context.Context, v *volume, err error) error {
	switch {
	case errors.Is(err, replica.ErrHeld):
		return fmt.Errorf("nothing was changed, as the file of %s is%s", v.label(), strings.TrimPrefix(err.Error(), "the pull is"))
	case errors.Is(err, replica.ErrOvertaken):
		return control.ErrOvertaken(v.label())
	case errors.Is(err, graft.ErrConflict):
		return inConflict(ctx, v)
	}
	return err
}
