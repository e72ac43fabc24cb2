package client

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
	"graft/fusefs"
)

// Unmount ends a mount, and then tries to push for as long as it is given.
// What stays unpushed is a warning, since it is safe on disk.
func (c *Client) Unmount(ctx context.Context, arg string, force bool, timeout time.Duration) error {
	return c.unmount(ctx, arg, control.UnmountRequest{Force: force}, timeout)
}

func (c *Client) unmount(ctx context.Context, arg string, req control.UnmountRequest, timeout time.Duration) error {
	local, err := c.find(ctx, arg, true)
	switch {
	case err != nil:
		return err
	case local == nil:
		if path, _ := datadir.RealPath(arg); isDead(path) {
			return clearDead(path)
		}
		return c.unknown(arg)
	case local.Abandoned != "":
		err = clearDead(local.Abandoned)
	case local.Mountpoint == "":
		err = fmt.Errorf("%s is not mounted", local.Label())
	}
	if err == nil {
		req.Ref = local.Ref
		_, err = call(ctx, c, control.Unmount, req)
	}
	if err != nil {
		return err
	}
	if timeout > 0 {
		err = c.pushLeftovers(ctx, *local, timeout)
	}
	return c.reportUnpushed(context.WithoutCancel(ctx), local.Ref, err)
}

// pushLeftovers pushes a volume that was just unmounted.
func (c *Client) pushLeftovers(ctx context.Context, local control.Known, timeout time.Duration) error {
	rows, err := call(ctx, c, control.Statuses, &local.Ref)
	if err != nil || len(rows) == 0 || rows[0].UnpushedCommits == 0 {
		return err
	}
	e, err := c.endpoint("", &local)
	if err != nil || e.URL != local.Endpoint.URL {
		e = local.Endpoint
	}
	_, err = callLong(ctx, c, "pushing", control.Push, control.PushRequest{Access: control.Access{Ref: local.Ref, Endpoint: e}, Timeout: timeout})
	return err
}

func (c *Client) reportUnpushed(ctx context.Context, ref control.Ref, cause error) error {
	rows, err := call(ctx, c, control.Statuses, &ref)
	if err != nil || len(rows) == 0 {
		return err
	}
	s := rows[0]
	for _, warning := range s.Warnings {
		ui.Warn("%s", warning)
	}
	if s.State == "rejected" && cause == nil {
		ui.Warn("%s is rejected by its remote, so this client may have the only copy: %s", s.Label(), s.LastError)
	}
	if s.UnpushedCommits == 0 {
		return nil
	}
	if cause != nil {
		ui.Warn("%v", cause)
	}
	next := "; `graft push " + s.Label() + "` tries again"
	switch {
	case s.State == "conflict" || s.State == "rejected":
		next = ""
	case s.Sync.Pushes():
		next = "; the daemon goes on pushing"
	}
	ui.Say("%s has %s (%s), safe on this disk%s", s.Label(), human.Count(s.UnpushedCommits, "unpushed commit"), human.Size(s.UnpushedBytes), next)
	return nil
}

// isDead reports whether path is a mount that nothing serves any more.
func isDead(path string) bool {
	err := syscall.Statfs(path, new(syscall.Statfs_t))
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

func clearDead(path string) error {
	if !isDead(path) {
		return nil
	}
	// What Prepare thinks of the directory that comes to light does not matter.
	if err := fusefs.Prepare(path); isDead(path) {
		return err
	}
	return nil
}
