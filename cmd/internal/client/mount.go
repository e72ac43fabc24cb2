package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/ui"
	"graft/fusefs"
	"graft/internal/token"
)

// Mount has the daemon mount a volume. req.Volume and req.Path are as the user typed
// them. If Mount fails, it removes the directories that it made for the mount point.
func (c *Client) Mount(ctx context.Context, req control.MountRequest) (mounted control.LocalVolume, err error) {
	req.Path, err = datadir.RealPath(req.Path)
	if err != nil {
		return mounted, err
	}
	switch {
	case datadir.Within(string(c.dir), req.Path):
		return mounted, fmt.Errorf("the data directory %s would be hidden by its own mount at %s: choose another mount point or --data-dir", c.dir, req.Path)
	case c.dir.IsReserved(req.Path):
		return mounted, fmt.Errorf("the mount point %s lies among Graft's own files: choose one outside the data directory", req.Path)
	}
	loc, err := c.locate(ctx, req.Volume)
	if err != nil {
		return mounted, err
	}
	if dir := datadir.RemoteDir(loc.endpoint.URL); dir != "" {
		dir, _ = datadir.RealPath(dir)
		if datadir.Within(dir, req.Path) || datadir.Within(req.Path, dir) {
			return mounted, fmt.Errorf("the mount point %s and the remote %s overlap: choose another mount point", req.Path, loc.endpoint.URL)
		}
	}
	if req.Create && loc.local == nil {
		c.warnIfDefaultRemote(ctx, loc.endpoint.URL)
	}
	req.Volume = loc.idOrName
	req.Endpoint = loc.endpoint
	if grant, ok := token.Peek(loc.endpoint.Credentials.Token); ok && grant.Access == token.Read && !req.ReadOnly && req.At.IsZero() {
		ui.Warn("mounting read-only, as the token does not allow writing")
		req.ReadOnly = true
	}
	if loc.local == nil {
		// A cached import can be mounted during an outage. The mount needs it at no
		// other time, so an error is ignored.
		loc.local, _ = c.daemon.findIncludingImports(ctx, loc.idOrName, loc.endpoint.URL)
	}
	if loc.localInSameRemote() {
		req.LocalID = loc.local.Ref.ID
	}
	if err := fusefs.PrepareMountPoint(req.Path); err != nil {
		return mounted, err
	}
	if info, err := os.Stat(req.Path); err == nil && info.Mode().IsRegular() && req.FileName != "" {
		return mounted, fmt.Errorf("--name needs a directory, but %s is a file", req.Path)
	}
	made, err := makeDirs(req.Path)
	if err == nil {
		mounted, err = c.mountAndCheck(ctx, req)
	}
	if err != nil {
		for _, dir := range slices.Backward(made) {
			_ = syscall.Rmdir(dir)
		}
	}
	return mounted, err
}

// mountAndCheck has the daemon mount the volume. It undoes the mount if this process
// cannot see it, which happens when the daemon runs in another mount namespace.
func (c *Client) mountAndCheck(ctx context.Context, req control.MountRequest) (mounted control.LocalVolume, err error) {
	if req.UID != nil || req.GID != nil || req.Mode != nil || req.NoExec {
		if err := c.daemon.requireCurrent(ctx); err != nil {
			return mounted, err
		}
	}
	if mounted, err = call(ctx, c.daemon, control.Mount, req); err != nil || fusefs.IsLiveMount(req.Path) {
		return mounted, err
	}
	_, err = call(context.WithoutCancel(ctx), c.daemon, control.UndoMount, mounted.Ref)
	return mounted, errors.Join(control.MountNamespaceError(req.Path, c.daemon.conn.PID()), err)
}

// makeDirs is like os.MkdirAll, but it accepts a path that exists as a file. It
// returns the directories that it made, outermost first.
func makeDirs(path string) (made []string, err error) {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if made, err = makeDirs(filepath.Dir(path)); err != nil {
		return made, err
	}
	switch err := os.Mkdir(path, 0o777); {
	case err == nil:
		made = append(made, path)
	case !errors.Is(err, fs.ErrExist):
		return made, fmt.Errorf("mount point: %w", err)
	}
	return made, nil
}

// IsMountedAt reports whether the volume with that id or name is mounted at path.
func (c *Client) IsMountedAt(ctx context.Context, volume, path string) bool {
	path, err := datadir.RealPath(path)
	if err != nil {
		return false
	}
	local, _ := c.findMounted(ctx, path)
	return local != nil && local.Mountpoint == path && fusefs.IsLiveMount(path) && (local.Name == volume || strings.EqualFold(local.Ref.ID.String(), volume))
}
