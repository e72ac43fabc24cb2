package client

import (
	"context"
	"errors"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
)

// ownRemoteTimeout limits the wait for a volume's own remote when the command was
// given another URL.
const ownRemoteTimeout = 10 * time.Second

// Delete deletes a volume in its remote, and drops this client's copy. If the
// remote no longer has the volume, Delete only drops the copy.
func (c *Client) Delete(ctx context.Context, arg string) error {
	loc, err := c.locate(ctx, arg)
	if err != nil {
		return err
	}
	v, err := c.open(ctx, loc, false)
	if err != nil && loc.local == nil {
		loc.local, _ = c.daemon.findIncludingImports(ctx, loc.idOrName, loc.endpoint.URL) // the error from open tells the user more
	}
	if err == nil {
		err = v.pushLocalCommits(ctx)
	}
	var toDrop *control.LocalVolume
	if err == nil {
		toDrop, err = v.deleteInRemote(ctx)
	}
	switch {
	case err == nil:
	case loc.localInSameRemote() && c.isGoneFromRemote(ctx, loc.local, err):
		ui.Say("%s is not in %s any more; dropping this client's copy", loc.local.Label(), loc.endpoint.URL)
		toDrop = loc.local
	default:
		return err
	}
	if toDrop == nil {
		return nil
	}
	_, err = call(ctx, c.daemon, control.Forget, toDrop.Ref)
	return err
}

// isGoneFromRemote reports whether err, from the local volume's own remote, shows
// that the remote no longer has the volume. For a cached import, "not found" is
// enough only once the daemon has marked the import as rejected.
func (c *Client) isGoneFromRemote(ctx context.Context, local *control.LocalVolume, err error) bool {
	if errors.Is(err, graft.ErrDeleted) {
		return true
	}
	return errors.Is(err, graft.ErrNotFound) && (!local.Imported || c.daemon.isRejected(ctx, local.Ref))
}

// deleteInRemote deletes the volume. It returns this client's copy if the caller
// should drop that too, and otherwise nil.
//
// The command may have been given a URL other than the copy's own remote. That URL
// may lead to the same store, to a place that the store has moved to, or to a
// backup. Deleting a volume from a backup must not drop the copy.
func (v *Volume) deleteInRemote(ctx context.Context) (toDrop *control.LocalVolume, err error) {
	var keep bool
	otherURL := v.local != nil && v.local.Endpoint.URL != v.endpoint.URL
	if otherURL {
		if keep, err = v.copyMayBeAhead(ctx); err != nil {
			return nil, err
		}
	}
	if err := v.remote.Delete(ctx, v.ID, v.clientID); err != nil {
		return nil, err
	}
	v.remotes.forgetRemoteOf(v.Volume, v.endpoint.URL)
	ui.Say("deleted %s; `graft gc` frees its space", v.Label())
	if keep || otherURL && v.copyStillNeeded(ctx) {
		ui.Warn("this client keeps its copy of %s, whose remote is %s", v.Label(), v.local.Endpoint.URL)
		return nil, nil
	}
	return v.local, nil
}

// copyMayBeAhead reports whether this client may have commits that v's remote lacks.
func (v *Volume) copyMayBeAhead(ctx context.Context) (bool, error) {
	head, err := v.remote.Snapshot(ctx, v.ID, graft.Point{})
	if err != nil {
		return false, err
	}
	status, err := v.daemon.status(ctx, v.local.Ref)
	return status.RemoteLSN > head.LSN || status.State == "rejected", err
}

// copyStillNeeded reports whether the copy's own remote still has the volume. If
// that remote cannot find the volume, it may be down, or it may have moved to v's
// URL. The copy then counts as needed if it is mounted or hydrated.
func (v *Volume) copyStillNeeded(ctx context.Context) bool {
	switch err := v.lookUpInOwnRemote(ctx); {
	case err == nil:
		return true
	case errors.Is(err, graft.ErrDeleted):
		return false
	}
	status, err := v.daemon.status(ctx, v.local.Ref)
	return err != nil || status.Mountpoint != "" || status.Hydrated
}

// lookUpInOwnRemote looks for the volume in the remote that this client's copy
// replicates to.
func (v *Volume) lookUpInOwnRemote(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, ownRemoteTimeout)
	defer cancel()
	own, err := v.remotes.open(v.local.Endpoint)
	if err == nil {
		_, err = own.Snapshot(ctx, v.ID, graft.Point{})
	}
	return err
}
