package client

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/fusefs"
)

// Unmount unmounts a volume, and then tries to push until the timeout. A timeout of
// zero skips the push. Commits that stay unpushed are safe on disk, so they cause a
// message and no error.
func (c *Client) Unmount(ctx context.Context, arg string, force bool, timeout time.Duration) error {
	return c.unmount(ctx, arg, control.UnmountRequest{Force: force}, timeout)
}

func (c *Client) unmount(ctx context.Context, arg string, req control.UnmountRequest, timeout time.Duration) error {
	local, err := c.findMounted(ctx, arg)
	switch {
	case err != nil:
		return err
	case local == nil:
		if path, _ := datadir.RealPath(arg); isDeadMount(path) {
			return clearDeadMount(path)
		}
		return noMatchError(c.dir, arg)
	case local.DeadMountpoint != "":
		err = clearDeadMount(local.DeadMountpoint)
	case local.Mountpoint == "":
		err = fmt.Errorf("%s is not mounted", local.Label())
	}
	if err == nil {
		req.Ref = local.Ref
		_, err = call(ctx, c.daemon, control.Unmount, req)
	}
	if err != nil {
		return err
	}
	if timeout > 0 {
		err = c.pushToOwnRemote(ctx, *local, timeout)
	}
	return c.reportUnpushed(context.WithoutCancel(ctx), local.Ref, err)
}

// isDeadMount reports whether path is a mount that no daemon serves any more.
func isDeadMount(path string) bool {
	err := syscall.Statfs(path, new(syscall.Statfs_t))
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

func clearDeadMount(path string) error {
	if !isDeadMount(path) {
		return nil
	}
	// PrepareMountPoint clears the mount, and then checks that the directory beneath it is fit
	// for a new mount. Its error matters here only if the dead mount is still there.
	if err := fusefs.PrepareMountPoint(path); isDeadMount(path) {
		return err
	}
	return nil
}
