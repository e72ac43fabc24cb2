package daemon

import (
	"context"
	"errors"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
	"graft/replica"
)

// These calls concern a volume's local copy, and need no mount.

func (d *daemon) hydrate(ctx context.Context, s *control.Session, req control.HydrateRequest) (control.Status, error) {
	earlier := d.have(control.Ref{ID: req.Volume.ID})
	wasDisowned := earlier != nil && earlier.Disowned()
	v, err := d.takeUp(ctx, req.Volume, req.Endpoint)
	if err != nil {
		return control.Status{}, err
	}
	if wasDisowned && v != earlier {
		s.Warnf("%s lacks what this client imported into %s; this client now has the remote's content", req.Endpoint.URL, v.label())
	}
	err = d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) error { return v.Hydrate(ctx, s.Progress) })
	return d.status(v), err
}

// takeUp returns the client's copy of a volume. One that is new, or that only
// cached an import, is at the newest commit.
func (d *daemon) takeUp(ctx context.Context, wanted remote.Volume, e control.Endpoint) (*volume, error) {
	if err := d.dropImportUnlessIn(ctx, wanted.ID, e); err != nil {
		return nil, err
	}
	release, err := d.claim(ctx, wanted.ID)
	if err != nil {
		return nil, err
	}
	defer release()
	v := d.have(control.Ref{ID: wanted.ID})
	if v == nil {
		kept := settings{Sync: control.SyncOff}
		kept.setEndpoint(e, d.Dir)
		return d.add(ctx, replica.Spec{Volume: wanted}, kept, "")
	}
	if s, _ := v.state(); !s.Imported {
		return v, nil
	}
	if err := d.adopt(ctx, v, e); err != nil {
		return nil, err
	}
	if err := d.hosted(v, func() error { return v.Pull(ctx, 0) }); err != nil {
		return nil, err
	}
	return v, v.update(func(s *settings) { s.Imported = false })
}

// removeIfUnused removes a local copy that was made for a command which failed,
// unless another command has taken it up meanwhile.
func (d *daemon) removeIfUnused(ctx context.Context, ref control.Ref) (gone bool, err error) {
	v, release, err := d.claimed(ctx, ref)
	if errors.Is(err, graft.ErrNotFound) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer release()
	if _, m := v.state(); m != nil || v.hasOnlyCopy() || v.Status().Hydrated || v.NewestLSN() > 0 || d.importsInto(v) {
		return false, nil
	}
	err = d.remove(v)
	return err == nil, err
}

func (d *daemon) release(_ context.Context, _ *control.Session, ref control.Ref) (control.None, error) {
	v, err := d.get(ref)
	if err == nil {
		err = v.Release()
	}
	return control.None{}, err
}

func (d *daemon) verify(ctx context.Context, s *control.Session, req control.Access) (res control.Verified, err error) {
	v, err := d.get(req.Ref)
	if err != nil {
		return res, err
	}
	err = d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) error {
		verified, err := v.Verify(ctx, s.Progress)
		res = control.Verified{Mended: verified.Mended, Damaged: verified.Damaged}
		return err
	})
	return res, err
}

func (d *daemon) forget(ctx context.Context, s *control.Session, ref control.Ref) (control.None, error) {
	v, release, err := d.claimed(ctx, ref)
	if err != nil {
		return control.None{}, err
	}
	defer release()
	_, m := v.state()
	if m == nil {
		return control.None{}, d.remove(v)
	}
	s.Warnf("%s is still mounted at %s, where writes no longer replicate: run `graft unmount %[2]s`", v.label(), m.path)
	// The refusal makes its status say so.
	pullCtx, cancel := context.WithTimeout(ctx, glance)
	defer cancel()
	if err := v.Pull(pullCtx, 0); errors.Is(err, context.Canceled) {
		return control.None{}, err
	}
	return control.None{}, v.update(func(s *settings) { s.Deleted = true })
}
