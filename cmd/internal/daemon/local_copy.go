package daemon

import (
	"context"
	"errors"

	"graft/cmd/internal/control"
	"graft/remote"
	"graft/replica"
)

// These requests concern a volume's local copy, and need no mount.

func (d *daemon) hydrate(ctx context.Context, session *control.Session, req control.HydrateRequest) (control.Status, error) {
	earlier := d.volumes.lookup(control.Ref{ID: req.Volume.ID})
	wasDisowned := earlier != nil && earlier.replica.Disowned()
	v, err := d.ensureLocalCopy(ctx, req.Volume, req.Endpoint)
	if err != nil {
		return control.Status{}, err
	}
	if wasDisowned && v != earlier {
		session.Warnf("%s lacks what this client imported into %s; this client now has the remote's content", req.Endpoint.URL, v.label())
	}
	err = v.withEndpoint(ctx, req.Endpoint, func(ctx context.Context) error { return v.replica.Hydrate(ctx, session.Progress) })
	return v.status(), err
}

// ensureLocalCopy returns this client's copy of a volume. If there is none, or
// only an import cache, it makes an ordinary copy at the newest commit.
func (d *daemon) ensureLocalCopy(ctx context.Context, wanted remote.Volume, endpoint control.Endpoint) (*volume, error) {
	if err := d.volumes.dropForeignImportCache(ctx, wanted.ID, endpoint); err != nil {
		return nil, err
	}
	release, err := d.volumes.lockID(ctx, wanted.ID)
	if err != nil {
		return nil, err
	}
	defer release()
	v := d.volumes.lookup(control.Ref{ID: wanted.ID})
	if v == nil {
		s := settings{Sync: control.SyncOff}
		s.setEndpoint(endpoint, d.Dir)
		return d.volumes.add(ctx, replica.Spec{Volume: wanted}, s, "")
	}
	if !v.currentSettings().Imported {
		return v, nil
	}
	if err := v.adoptEndpoint(ctx, endpoint); err != nil {
		return nil, err
	}
	if err := v.changeContent(d.log, func() error { return v.replica.Pull(ctx, 0) }); err != nil {
		return nil, err
	}
	return v, v.updateSettings(func(s *settings) { s.Imported = false })
}

// dehydrate undoes hydrate.
func (d *daemon) dehydrate(_ context.Context, _ *control.Session, ref control.Ref) (control.None, error) {
	v, err := d.volumes.get(ref)
	if err != nil {
		return control.None{}, err
	}
	return control.None{}, v.replica.Dehydrate()
}

func (d *daemon) verify(ctx context.Context, session *control.Session, req control.Access) (result control.Verified, err error) {
	v, err := d.volumes.get(req.Ref)
	if err != nil {
		return result, err
	}
	err = v.withEndpoint(ctx, req.Endpoint, func(ctx context.Context) error {
		verified, err := v.replica.Verify(ctx, session.Progress)
		result = control.Verified{Repaired: verified.Repaired, Damaged: verified.Damaged}
		return err
	})
	return result, err
}

// forget removes the local copy of a deleted volume. If the copy is mounted, it is
// only marked, and cleanUpAfterEnd removes it.
func (d *daemon) forget(ctx context.Context, session *control.Session, ref control.Ref) (control.None, error) {
	v, release, err := d.volumes.getWithIDLock(ctx, ref)
	if err != nil {
		return control.None{}, err
	}
	defer release()
	m := v.currentMount()
	if m == nil {
		return control.None{}, d.volumes.remove(v)
	}
	session.Warnf("%s is still mounted at %s, where writes no longer replicate: run `graft unmount %[2]s`", v.label(), m.path)
	// The remote refuses this pull, and so the volume's status shows the deletion.
	pullCtx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if err := v.replica.Pull(pullCtx, 0); errors.Is(err, context.Canceled) {
		return control.None{}, err
	}
	return control.None{}, v.updateSettings(func(s *settings) { s.Deleted = true })
}
