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

// Mount serves the volume that req.Volume names at req.Path, both as the user
// typed them. If it fails, it leaves no directory behind.
func (c *Client) Mount(ctx context.Context, req control.MountRequest) (mounted control.Known, err error) {
	if req.Path, err = datadir.RealPath(req.Path); err != nil {
		return mounted, err
	}
	switch {
	case datadir.Within(string(c.dir), req.Path):
		return mounted, fmt.Errorf("the data directory %s would be hidden by its own mount at %s: choose another mount point or --data-dir", c.dir, req.Path)
	case c.dir.Reserves(req.Path):
		return mounted, fmt.Errorf("the mount point %s lies among Graft's own files: choose one outside the data directory", req.Path)
	}
	at, err := c.locate(ctx, req.Volume)
	if err != nil {
		return mounted, err
	}
	if dir := datadir.RemoteDir(at.endpoint.URL); dir != "" {
		if dir, _ = datadir.RealPath(dir); datadir.Within(dir, req.Path) || datadir.Within(req.Path, dir) {
			return mounted, fmt.Errorf("the mount point %s and the remote %s overlap: choose another mount point", req.Path, at.endpoint.URL)
		}
	}
	if req.Create && at.local == nil {
		c.warnOfDefault(ctx, at.endpoint.URL)
	}
	req.Volume, req.Endpoint = at.idOrName, at.endpoint
	if grant, ok := token.Peek(at.endpoint.Credentials.Token); ok && grant.Access == token.Read && !req.ReadOnly && req.At.IsZero() {
		ui.Warn("mounting read-only, as the token does not allow writing")
		req.ReadOnly = true
	}
	if at.local == nil {
		at.local, _ = c.findAny(ctx, at.idOrName, at.endpoint.URL) // it only helps in an outage
	}
	if at.inSameRemote() {
		req.Known = at.local.Ref.ID
	}
	if err := fusefs.Prepare(req.Path); err != nil {
		return mounted, err
	}
	if info, err := os.Stat(req.Path); err == nil && info.Mode().IsRegular() && req.FileName != "" {
		return mounted, fmt.Errorf("--name needs a directory, but %s is a file", req.Path)
	}
	made, err := makeDirs(req.Path)
	if err == nil {
		mounted, err = c.mountHere(ctx, req)
	}
	if err != nil {
		for _, dir := range slices.Backward(made) {
			_ = syscall.Rmdir(dir)
		}
	}
	return mounted, err
}

// mountHere has the daemon mount, and checks that this process sees the result.
func (c *Client) mountHere(ctx context.Context, req control.MountRequest) (mounted control.Known, err error) {
	if req.UID != nil || req.GID != nil || req.Mode != nil || req.NoExec {
		if err := c.connectToCurrent(ctx); err != nil {
			return mounted, err
		}
	}
	if mounted, err = call(ctx, c, control.Mount, req); err != nil || fusefs.Shows(req.Path) {
		return mounted, err
	}
	_, err = call(context.WithoutCancel(ctx), c, control.Retract, mounted.Ref)
	return mounted, errors.Join(control.ErrElsewhere(req.Path, c.conn.PID()), err)
}

// makeDirs is os.MkdirAll for a path that may be a file. It returns the
// directories that it made, outermost first.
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

// MountedAt reports whether the volume is what is mounted at path.
func (c *Client) MountedAt(ctx context.Context, volume, path string) bool {
	path, err := datadir.RealPath(path)
	if err != nil {
		return false
	}
	local, _ := c.find(ctx, path, true)
	return local != nil && local.Mountpoint == path && fusefs.Shows(path) && (local.Name == volume || strings.EqualFold(local.Ref.ID.String(), volume))
}
