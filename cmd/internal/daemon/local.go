package daemon

import (
	"context"
	"errors"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/remote"
	"graft/internal/replica"
)

// These calls concern a volume's local copy, and need no mount.

func (d *daemon) hydrate(ctx context.Context, s *control.Session, req control.HydrateRequest) (control.Status, error) {
	v, _, err := d.haveOrAdd(ctx, req.Volume, req.Endpoint)
	if err != nil {
		return control.Status{}, err
	}
	err = d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) error { return v.Hydrate(ctx, s.Progress) })
	return d.status(v), err
}

func (d *daemon) haveOrAdd(ctx context.Context, wanted remote.Volume, e control.Endpoint) (v *volume, added bool, err error) {
	release, err := d.claim(ctx, wanted.ID)
	if err != nil {
		return nil, false, err
	}
	defer release()
	if v = d.have(control.Ref{ID: wanted.ID}); v != nil {
		return v, false, nil
	}
	kept := settings{Sync: control.SyncOff}
	kept.setEndpoint(e, d.Dir)
	v, err = d.add(ctx, replica.Spec{Volume: wanted}, kept, "")
	return v, err == nil, err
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
	if _, m := v.state(); m != nil || v.hasOnlyCopy() || v.Status().Hydrated || v.NewestLSN() > 0 {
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
