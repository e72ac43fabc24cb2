package client

import (
	"context"
	"errors"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
)

// ownRemotePatience bounds a question to a remote that the command did not name.
const ownRemotePatience = 10 * time.Second

// Delete ends a volume, and drops this client's copy. For a volume that only
// this client still has, it does just the latter.
func (c *Client) Delete(ctx context.Context, arg string) error {
	at, err := c.locate(ctx, arg)
	if err != nil {
		return err
	}
	v, err := c.open(ctx, at, false)
	if err != nil && at.local == nil {
		at.local, _ = c.findAny(ctx, at.idOrName, at.endpoint.URL) // the first error says more
	}
	if err == nil {
		err = v.pushFirst(ctx)
	}
	var ended *control.Known
	if err == nil {
		ended, err = v.deleteInRemote(ctx)
	}
	switch {
	case err == nil:
	case at.inSameRemote() && (errors.Is(err, graft.ErrDeleted) || errors.Is(err, graft.ErrNotFound) && (!at.local.Imported || c.isRejected(ctx, at.local))):
		ui.Say("%s is not in %s any more; dropping this client's copy", at.local.Label(), at.endpoint.URL)
		ended = at.local
	default:
		return err
	}
	if ended == nil {
		return nil
	}
	_, err = call(ctx, c, control.Forget, ended.Ref)
	return err
}

func (c *Client) isRejected(ctx context.Context, local *control.Known) bool {
	status, _ := c.statusOf(ctx, local) // with no answer, nothing is dropped
	return status.State == "rejected"
}

// deleteInRemote returns this client's copy, if that has ended with the volume.
// A URL other than the copy's may be the same store, its new place, or a backup.
func (v *Volume) deleteInRemote(ctx context.Context) (ended *control.Known, err error) {
	c := v.client
	var keep bool
	otherURL := v.local != nil && v.local.Endpoint.URL != v.endpoint.URL
	if otherURL {
		if keep, err = v.copyMayHaveMore(ctx); err != nil {
			return nil, err
		}
	}
	if err := v.remote.Delete(ctx, v.ID, c.id); err != nil {
		return nil, err
	}
	if c.dir.RemoteOf(v.ID.String()) == v.endpoint.URL {
		c.dir.Forget(v.Volume)
	}
	ui.Say("deleted %s; `graft gc` frees its space", v.Label())
	if keep || otherURL && v.copyLivesOn(ctx) {
		ui.Warn("this client keeps its copy of %s, whose remote is %s", v.Label(), v.local.Endpoint.URL)
		return nil, nil
	}
	return v.local, nil
}

// copyMayHaveMore reports whether this client may have commits that v's remote lacks.
func (v *Volume) copyMayHaveMore(ctx context.Context) (bool, error) {
	head, err := v.remote.Snapshot(ctx, v.ID, graft.Point{})
	if err != nil {
		return false, err
	}
	status, err := v.client.statusOf(ctx, v.local)
	return status.RemoteLSN > head.LSN || status.State == "rejected", err
}

// copyLivesOn reports whether the copy's own remote still has the volume. One
// that cannot find it may be down, or may have moved to v's URL. The copy is
// then kept unless it is only a cache: neither mounted nor hydrated.
func (v *Volume) copyLivesOn(ctx context.Context) bool {
	switch err := v.lookUpAtOwnURL(ctx); {
	case err == nil:
		return true
	case errors.Is(err, graft.ErrDeleted):
		return false
	}
	status, err := v.client.statusOf(ctx, v.local)
	return err != nil || status.Mountpoint != "" || status.Hydrated
}

// lookUpAtOwnURL asks for the volume where this client's copy replicates.
func (v *Volume) lookUpAtOwnURL(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, ownRemotePatience)
	defer cancel()
	own, err := v.client.dial(v.local.Endpoint)
	if err == nil {
		_, err = own.Snapshot(ctx, v.ID, graft.Point{})
	}
	return err
}
