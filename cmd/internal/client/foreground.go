package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/supervise"
	"graft/cmd/internal/ui"
)

// Attend waits until a mount has been ended, by a signal to this process or in
// any other way, and then pushes as Unmount does.
func (c *Client) Attend(ctx context.Context, mounted control.Known, timeout time.Duration) (err error) {
	ref, err := call(ctx, c, control.AwaitUnmount, mounted.Ref)
	interrupted := ctx.Err() != nil
	ctx = context.WithoutCancel(ctx)
	switch {
	case errors.Is(err, control.ErrStopping):
		return nil
	case interrupted:
		return c.unmount(ctx, mounted.Mountpoint, control.UnmountRequest{Force: true, OpenFiles: control.LeaveDead}, timeout)
	case err != nil:
		return err
	}
	mounted.Ref = ref
	return c.reportUnpushed(ctx, ref, c.pushLeftovers(ctx, mounted, timeout))
}

// RunOn runs a program on a mount, then unmounts and pushes. The program's own
// failure goes first; but its success must not hide work that is stuck here.
func (c *Client) RunOn(ctx context.Context, mounted control.Known, cmd *exec.Cmd) error {
	cmd.Env = append(os.Environ(), "GRAFT_FILE="+mounted.File)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	failure := supervise.Run(ctx, cmd)

	// Only a person at the terminal cuts the push short.
	ctx = context.WithoutCancel(ctx)
	if supervise.InForeground() {
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(ctx, os.Interrupt)
		defer stop()
	}
	err := c.finish(ctx, mounted)
	if failure == nil {
		return err
	}
	if err != nil {
		ui.Warn("%v", err)
	}
	return failure
}

func (c *Client) finish(ctx context.Context, mounted control.Known) error {
	// The program may have resolved or unmounted the volume.
	now, err := c.find(ctx, mounted.Mountpoint, true)
	if err != nil {
		return err
	}
	var stays error
	if now != nil {
		mounted = *now
		// An older daemon would force its way past open files.
		req := control.UnmountRequest{Ref: mounted.Ref, Force: c.conn.CheckRevision() == nil, OpenFiles: control.Spare}
		if _, err := call(ctx, c, control.Unmount, req); err != nil {
			stays = fmt.Errorf("%s was not unmounted: %w", mounted.Label(), err)
		}
	}
	return errors.Join(c.pushAll(ctx, mounted), stays)
}

// pushAll fails unless the remote then has all that was written.
func (c *Client) pushAll(ctx context.Context, mounted control.Known) error {
	if err := c.pushLeftovers(ctx, mounted, 0); err != nil {
		return err
	}
	if err := c.reportUnpushed(ctx, mounted.Ref, nil); err != nil {
		return err
	}
	rows, err := call(ctx, c, control.Statuses, &mounted.Ref)
	switch {
	case err != nil || len(rows) == 0:
		return err
	case rows[0].Withheld:
		return fmt.Errorf("the remote lacks changes to %s that were held back", rows[0].Label())
	}
	return nil
}
