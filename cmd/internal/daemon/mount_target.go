package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

// A mountTarget is the volume that the argument of `graft mount` means.
type mountTarget struct {
	volume remote.Volume
	// remoteUnavailable means that the remote did not answer the lookup, and
	// lookupRefused that it answered with an error. In both cases the target is
	// the local copy that the argument names.
	remoteUnavailable bool
	lookupRefused     bool
	// created means that the volume was made for this mount.
	created bool
	// superseded is a local copy whose name the remote has given to this volume.
	superseded *volume
}

// findMountTarget asks the remote which volume the request means. If the remote
// cannot say, it falls back on local: the copy that this client knows by that
// name or id, or nil.
func findMountTarget(ctx context.Context, session *control.Session, r remote.Remote, req control.MountRequest, local *volume) (target mountTarget, err error) {
	if local == nil {
		return lookUpOrCreate(ctx, r, req)
	}
	unfixed := req.At.IsZero()
	lookupCtx := ctx
	if unfixed {
		var cancel context.CancelFunc
		lookupCtx, cancel = context.WithTimeoutCause(ctx, probeTimeout, fmt.Errorf("%w: no answer in %v", graft.ErrUnavailable, probeTimeout))
		defer cancel()
	}
	target.volume, err = r.Lookup(lookupCtx, req.Volume)
	described := local.describe()
	unavailable := err != nil && (lookupCtx.Err() != nil || errors.Is(err, graft.ErrUnavailable))
	switch {
	case err == nil && target.volume.ID == described.Ref.ID:
		return target, nil
	case described.Imported && !unavailable:
		return lookUpOrCreate(ctx, r, req)
	case err == nil: // the name now means another volume
	case ctx.Err() != nil || !unfixed:
		return target, control.ExplainLookupError(err, req.Volume, req.Endpoint.URL)
	case req.Create && described.Unpushed == 0 && described.Mountpoint == "" && isMissing(err) && isDeleted(ctx, r, described.Ref.ID):
		if target, err = lookUpOrCreate(ctx, r, req); err != nil {
			return target, err
		}
	default:
		if unavailable {
			session.Warnf("the remote is away, so %s starts from what this client has: %v", described.Label(), err)
		}
		return mountTarget{
			volume:            remote.Volume{ID: described.Ref.ID, Name: described.Name},
			remoteUnavailable: unavailable,
			lookupRefused:     !unavailable,
		}, nil
	}
	warning, err := described.CheckReusedName(target.volume.ID)
	if err != nil {
		return target, err
	}
	session.Warnf("%s", warning)
	target.superseded = local
	return target, nil
}

// isDeleted reports whether the remote has a record of the volume's deletion.
// "Not found" is not enough: the whole store may be missing, and --create must
// not then give a program an empty volume in place of its data.
func isDeleted(ctx context.Context, r remote.Remote, id graft.VolumeID) bool {
	_, err := r.Snapshot(ctx, id, graft.Point{})
	return errors.Is(err, graft.ErrDeleted)
}

func lookUpOrCreate(ctx context.Context, r remote.Remote, req control.MountRequest) (target mountTarget, err error) {
	target.volume, target.created, err = control.LookUp(ctx, r, req.Volume, req.Create)
	return target, control.ExplainLookupError(err, req.Volume, req.Endpoint.URL)
}

// deleteIfCreated deletes the volume from the remote, if it was made for this mount.
func (t mountTarget) deleteIfCreated(ctx context.Context, r remote.Remote, client remote.ClientID) error {
	if !t.created {
		return nil
	}
	return control.UndoCreate(ctx, r, t.volume, client)
}
