package daemon

import (
	"context"
	"errors"

	"graft/cmd/internal/control"
	"graft/internal/replica"
)

// These calls concern a volume's local copy, and need no mount.

func (d *daemon) hydrate(ctx context.Context, s *control.Session, req control.HydrateRequest) (control.Status, error) {
	release, err := d.claim(ctx, req.Volume.ID)
	if err != nil {
		return control.Status{}, err
	}
	v := d.have(control.Ref{ID: req.Volume.ID})
	if v == nil {
		kept := settings{Sync: control.SyncOff}
		kept.setEndpoint(req.Endpoint, d.Dir)
		v, err = d.add(ctx, replica.Spec{Volume: req.Volume}, kept, "")
	}
	release()
	if err != nil {
		return control.Status{}, err
	}
	err = d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) error { return v.Hydrate(ctx, s.Progress) })
	return d.status(v), err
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
