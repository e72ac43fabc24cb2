package client

import (
	"context"
	"errors"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
	"graft/remote/transfer"
)

// Imported is the commit that an import made.
type Imported struct {
	Snapshot     graft.Snapshot
	ChangedPages uint64
}

// Import commits a file's content, and closes the file.
func (c *Client) Import(ctx context.Context, arg string, src *transfer.Source, create bool) (res Imported, err error) {
	defer src.Close()
	at, err := c.locate(ctx, arg)
	if err != nil {
		return res, err
	}
	if create && at.local == nil {
		c.warnOfDefault(ctx, at.endpoint.URL)
	}
	v, err := c.open(ctx, at, create)
	if err != nil {
		return res, err
	}
	if res, err = v.importFrom(ctx, src); err != nil {
		return res, v.uncreate(ctx, err)
	}
	if v.created {
		c.remember(v.Volume, v.endpoint.URL)
	}
	return res, nil
}

func (v *Volume) importFrom(ctx context.Context, src *transfer.Source) (res Imported, err error) {
	base, err := v.snapshot(ctx, graft.Point{})
	if err != nil {
		return res, err
	}
	cache := v.beginCaching(ctx)
	defer cache.close()
	bar := ui.NewBar("importing", ui.Bytes)
	change, changed, err := transfer.Import(ctx, v.remote, base, v.client.id, src, cache.keep, bar.Report)
	bar.Close()
	// An open file on the volume's own mount would hold the commit back.
	src.Close()
	if err != nil {
		return res, err
	}
	res.ChangedPages = changed
	res.Snapshot, err = v.commit(ctx, change)
	return res, err
}

// Export writes the volume at a point to a target.
func (v *Volume) Export(ctx context.Context, at graft.Point, target *transfer.Target) (graft.Snapshot, error) {
	snapshot, err := v.snapshot(ctx, at)
	if err != nil {
		return snapshot, err
	}
	bar := ui.NewBar("exporting", ui.Bytes)
	defer bar.Close()
	return snapshot, transfer.Export(ctx, v.remote, snapshot, target, bar.Report)
}

// Hydrate fetches all of the volume, and keeps it on this disk.
func (v *Volume) Hydrate(ctx context.Context) (control.Status, error) {
	req := control.HydrateRequest{Volume: v.Volume, Endpoint: v.endpoint}
	status, err := callLong(ctx, v.client, "hydrating", control.Hydrate, req)
	if err != nil || status.Mountpoint != "" {
		return status, err
	}
	if head, err := v.remote.Snapshot(ctx, v.ID, graft.Point{}); err == nil && head.LSN > status.RemoteLSN {
		ui.Warn("this client has commit %d of %d: mount %s while the remote is in reach to get the rest", status.RemoteLSN, head.LSN, v.Label())
	}
	return status, nil
}

// Verify checks the volume in the remote, and this client's copy of it.
func (v *Volume) Verify(ctx context.Context) (res control.Verified, err error) {
	bar := ui.NewBar("verifying the remote", ui.Steps)
	damaged, remoteErr := v.remote.Verify(ctx, v.ID, bar.Report)
	bar.Close()
	if v.local != nil && ctx.Err() == nil {
		res, err = callLong(ctx, v.client, "verifying this client", control.Verify, v.access())
	}
	res.Damaged = append(damaged, res.Damaged...)
	return res, errors.Join(remoteErr, err)
}
