package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

// glance is how long a mount waits for a remote that it can do without.
const glance = 3 * time.Second

// A target is the volume that a mount's argument means.
type target struct {
	volume remote.Volume
	// away is set when the remote did not answer, refused when it answered with
	// an error, and created when the volume was made for this mount.
	away, refused, created bool
	// superseded is a local volume that has lost the name to this one.
	superseded *volume
}

// identify asks the remote what the argument means, and falls back on what it
// means to this client.
func (d *daemon) identify(ctx context.Context, s *control.Session, r remote.Remote, req control.MountRequest) (t target, err error) {
	local := d.have(control.Ref{ID: req.Known})
	if local == nil {
		return d.lookUp(ctx, r, req)
	}
	lookCtx, live := ctx, req.At.IsZero()
	if live {
		var cancel context.CancelFunc
		lookCtx, cancel = context.WithTimeoutCause(ctx, glance, fmt.Errorf("%w: no answer in %v", graft.ErrUnavailable, glance))
		defer cancel()
	}
	t.volume, err = r.Lookup(lookCtx, req.Volume)
	known := local.known()
	settings, _ := local.state()
	away := err != nil && (lookCtx.Err() != nil || errors.Is(err, graft.ErrUnavailable))
	switch {
	case err == nil && t.volume.ID == known.Ref.ID:
		return t, nil
	case settings.Imported && !away:
		return d.lookUp(ctx, r, req)
	case err == nil:
	case ctx.Err() != nil || !live:
		return t, control.Explain(err, req.Volume, req.Endpoint.URL)
	case req.Create && known.Unpushed == 0 && known.Mountpoint == "" && absent(err) && isDeleted(ctx, r, known.Ref.ID):
		if t, err = d.lookUp(ctx, r, req); err != nil {
			return t, err
		}
	default:
		t.volume = remote.Volume{ID: known.Ref.ID, Name: known.Name}
		if t.away = away; away {
			s.Warnf("the remote is away, so %s starts from what this client has: %v", known.Label(), err)
		}
		t.refused = !t.away
		return t, nil
	}
	warning, err := known.Yield(t.volume.ID)
	if err != nil {
		return t, err
	}
	s.Warnf("%s", warning)
	t.superseded = local
	return t, nil
}

func absent(err error) bool {
	return errors.Is(err, graft.ErrNotFound) || errors.Is(err, graft.ErrDeleted)
}

// isDeleted wants to see the tombstone: a store that has merely gone missing
// must not give a program an empty volume in place of its own.
func isDeleted(ctx context.Context, r remote.Remote, id graft.VolumeID) bool {
	_, err := r.Snapshot(ctx, id, graft.Point{})
	return errors.Is(err, graft.ErrDeleted)
}

func (d *daemon) lookUp(ctx context.Context, r remote.Remote, req control.MountRequest) (t target, err error) {
	t.volume, t.created, err = control.LookUp(ctx, r, req.Volume, req.Create)
	return t, control.Explain(err, req.Volume, req.Endpoint.URL)
}

func (d *daemon) uncreate(ctx context.Context, r remote.Remote, t target) error {
	if !t.created {
		return nil
	}
	return control.Uncreate(ctx, r, t.volume, d.store.Client())
}

// takeBack removes the local copy and the volume, as far as they were made for the mount.
func (d *daemon) takeBack(ctx context.Context, r remote.Remote, t target, had bool) error {
	if had {
		return nil
	}
	if gone, err := d.removeIfUnused(ctx, control.Ref{ID: t.volume.ID}); !gone {
		return err
	}
	return d.uncreate(ctx, r, t)
}

func (d *daemon) supersede(ctx context.Context, v *volume) {
	release, err := d.claim(ctx, v.ID())
	if err == nil {
		defer release()
		err = v.update(func(s *settings) { s.Superseded = true })
	}
	if err != nil {
		d.log.Warn("note that a name has moved", "volume", v.ID(), "error", err)
	}
}
