package client

import (
	"context"
	"errors"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
	"graft/remote/transfer"
)

// Imported describes the commit that an import made.
type Imported struct {
	Snapshot     graft.Snapshot
	ChangedPages uint64
}

// Import commits the content of src to a volume, and closes src. With create, it
// creates the volume if the name is not in use, and deletes it again on failure.
func (c *Client) Import(ctx context.Context, arg string, src *transfer.Source, create bool) (res Imported, err error) {
	defer src.Close()
	loc, err := c.locate(ctx, arg)
	if err != nil {
		return res, err
	}
	if create && loc.local == nil {
		c.warnIfDefaultRemote(ctx, loc.endpoint.URL)
	}
	v, err := c.open(ctx, loc, create)
	if err != nil {
		return res, err
	}
	if res, err = v.importFrom(ctx, src); err != nil {
		return res, v.undoCreate(ctx, err)
	}
	if v.created {
		c.remotes.recordRemoteOf(v.Volume, v.endpoint.URL)
	}
	return res, nil
}

func (v *Volume) importFrom(ctx context.Context, src *transfer.Source) (res Imported, err error) {
	base, err := v.snapshotAfterPush(ctx, graft.Point{})
	if err != nil {
		return res, err
	}
	cache := v.newImportCache(ctx)
	defer cache.close()
	bar := ui.NewBar("importing", ui.Bytes)
	change, changed, err := transfer.Import(ctx, v.remote, base, v.clientID, src, cache.add, bar.Report)
	bar.Close()
	// The source may be a file in the volume's own mount. While such a file is open,
	// the daemon cannot apply the commit.
	src.Close()
	if err != nil {
		return res, err
	}
	res.ChangedPages = changed
	res.Snapshot, err = v.commit(ctx, change)
	return res, err
}

// Export writes the volume's content at a point to the target.
func (v *Volume) Export(ctx context.Context, at graft.Point, target *transfer.Target) (graft.Snapshot, error) {
	snapshot, err := v.snapshotAfterPush(ctx, at)
	if err != nil {
		return snapshot, err
	}
	bar := ui.NewBar("exporting", ui.Bytes)
	defer bar.Close()
	return snapshot, transfer.Export(ctx, v.remote, snapshot, target, bar.Report)
}

// Hydrate fetches every page of the volume, and protects the pages from eviction.
func (v *Volume) Hydrate(ctx context.Context) (control.Status, error) {
	req := control.HydrateRequest{Volume: v.Volume, Endpoint: v.endpoint}
	status, err := callWithProgress(ctx, v.daemon, "hydrating", control.Hydrate, req)
	if err != nil || status.Mountpoint != "" {
		return status, err
	}
	if head, err := v.remote.Snapshot(ctx, v.ID, graft.Point{}); err == nil && head.LSN > status.RemoteLSN {
		ui.Warn("this client has commit %d of %d: mount %s while the remote is in reach to get the rest", status.RemoteLSN, head.LSN, v.Label())
	}
	return status, nil
}

// Dehydrate undoes Hydrate: the volume's pages may be evicted again.
func (c *Client) Dehydrate(ctx context.Context, arg string) error {
	local, err := c.requireLocalOrImport(ctx, arg)
	if err == nil {
		_, err = call(ctx, c.daemon, control.Dehydrate, local.Ref)
	}
	return err
}

// Verify checks the volume in the remote, and this client's copy of it.
func (v *Volume) Verify(ctx context.Context) (res control.Verified, err error) {
	bar := ui.NewBar("verifying the remote", ui.Steps)
	damaged, remoteErr := v.remote.Verify(ctx, v.ID, bar.Report)
	bar.Close()
	if v.local != nil && ctx.Err() == nil {
		res, err = callWithProgress(ctx, v.daemon, "verifying this client", control.Verify, v.access())
	}
	res.Damaged = append(damaged, res.Damaged...)
	return res, errors.Join(remoteErr, err)
}
