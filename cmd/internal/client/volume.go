package client

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
	"graft/remote"
)

// A Volume is a volume that a command has found in a remote. It is usable until
// its Client is closed.
type Volume struct {
	remote.Volume

	daemon   *daemonConn
	remotes  *remoteSet
	clientID remote.ClientID

	remote   remote.Remote
	endpoint control.Endpoint
	// local is this client's copy, or nil. It is never a mount with --at.
	local *control.LocalVolume
	// created says that this command created the volume.
	created bool
}

// Open finds the volume that a VOLUME argument means.
func (c *Client) Open(ctx context.Context, arg string) (*Volume, error) {
	loc, err := c.locate(ctx, arg)
	if err != nil {
		return nil, err
	}
	return c.open(ctx, loc, false)
}

// open looks the volume up in its remote. With create, it creates the volume if
// the name is not in use.
func (c *Client) open(ctx context.Context, loc location, create bool) (v *Volume, err error) {
	v = &Volume{daemon: c.daemon, remotes: c.remotes, clientID: c.id, endpoint: loc.endpoint, local: loc.local}
	v.remote, err = c.remotes.open(loc.endpoint)
	if err != nil {
		return nil, err
	}
	v.Volume, v.created, err = control.LookUp(ctx, v.remote, loc.idOrName, create)
	if err != nil {
		return nil, control.ExplainLookupError(err, loc.idOrName, loc.endpoint.URL)
	}
	unfixed := control.Ref{ID: v.ID}
	if loc.local != nil && loc.local.Ref == unfixed {
		return v, nil
	}

	// The argument matched no local volume, a mount with --at, or another volume
	// of the same name. So the local copy, if any, must be found by its id.
	if loc.localInSameRemote() && loc.local.Ref.ID != v.ID {
		warning, err := loc.local.CheckReusedName(v.ID)
		if err != nil {
			return nil, v.undoCreate(ctx, err)
		}
		ui.Warn("%s", warning)
	}
	if err := v.dropEarlierImport(ctx); err != nil {
		return nil, v.undoCreate(ctx, err)
	}
	v.local, err = c.daemon.findIncludingImports(ctx, v.ID.String(), loc.endpoint.URL)
	if v.local != nil && (v.local.Ref != unfixed || v.local.Imported && v.local.Endpoint.URL != loc.endpoint.URL) {
		v.local = nil
	}
	return v, err
}

// dropEarlierImport removes the cached import of an earlier volume that had v's
// name. Otherwise, mounting that name during an outage would serve the old volume.
func (v *Volume) dropEarlierImport(ctx context.Context) error {
	if v.Name == "" {
		return nil
	}
	old, err := v.daemon.findIncludingImports(ctx, v.Name, v.endpoint.URL)
	if err != nil || old == nil || !old.Imported || old.Ref.ID == v.ID || old.Endpoint.URL != v.endpoint.URL {
		return nil //nolint:nilerr // the name matches several copies, so a mount would not guess either
	}
	_, err = call(ctx, v.daemon, control.Forget, old.Ref)
	return err
}

// undoCreate deletes the volume if this command created it. It returns cause,
// which is why the command failed, joined with any error of its own.
func (v *Volume) undoCreate(ctx context.Context, cause error) error {
	if !v.created {
		return cause
	}
	return errors.Join(cause, control.UndoCreate(ctx, v.remote, v.Volume, v.clientID))
}

// Label returns the volume's name, or its id if it has no name.
func (v *Volume) Label() string {
	if v.Name != "" {
		return v.Name
	}
	return v.ID.String()
}

func (v *Volume) access() control.Access {
	return control.Access{Ref: control.Ref{ID: v.ID}, Endpoint: v.endpoint}
}

// snapshotAfterPush returns the volume at a point. The zero point is the newest commit,
// which must include this client's commits, so in that case it pushes those first.
func (v *Volume) snapshotAfterPush(ctx context.Context, at graft.Point) (graft.Snapshot, error) {
	if at.IsZero() {
		if err := v.pushLocalCommits(ctx); err != nil {
			return graft.Snapshot{}, err
		}
	}
	return v.remote.Snapshot(ctx, v.ID, at)
}

func (v *Volume) pushLocalCommits(ctx context.Context) error {
	if v.local == nil {
		return nil
	}
	if _, err := v.daemon.push(ctx, control.PushRequest{Access: v.access()}); err != nil {
		return fmt.Errorf("push this client's commits first: %w", err)
	}
	return nil
}
