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

// WaitForUnmount does the work of `graft mount --foreground`. It waits until the
// volume is unmounted, and unmounts it if ctx ends first. Then it pushes as
// Unmount does.
func (c *Client) WaitForUnmount(ctx context.Context, mounted control.LocalVolume, timeout time.Duration) (err error) {
	ref, err := call(ctx, c.daemon, control.AwaitUnmount, mounted.Ref)
	interrupted := ctx.Err() != nil
	ctx = context.WithoutCancel(ctx)
	switch {
	case errors.Is(err, control.ErrStopping):
		return nil
	case interrupted:
		return c.unmount(ctx, mounted.Mountpoint, control.UnmountRequest{Force: true, OpenFiles: control.KeepDeadMount}, timeout)
	case err != nil:
		return err
	}
	mounted.Ref = ref
	return c.reportUnpushed(ctx, ref, c.pushToOwnRemote(ctx, mounted, timeout))
}

// RunProgram does the work of `graft mount -- COMMAND`. It runs the program, then
// unmounts and pushes. If the program failed, RunProgram returns that failure.
// Otherwise it fails if the remote lacks anything that the program wrote.
func (c *Client) RunProgram(ctx context.Context, mounted control.LocalVolume, cmd *exec.Cmd) error {
	cmd.Env = append(os.Environ(), "GRAFT_FILE="+mounted.File)
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	programErr := supervise.Run(ctx, cmd)

	// Signals that were meant for the program must not interrupt the push. Only
	// Ctrl-C at a terminal does.
	ctx = context.WithoutCancel(ctx)
	if supervise.InForeground() {
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(ctx, os.Interrupt)
		defer stop()
	}
	err := c.unmountAfterProgram(ctx, mounted)
	if programErr == nil {
		return err
	}
	if err != nil {
		ui.Warn("%v", err)
	}
	return programErr
}

func (c *Client) unmountAfterProgram(ctx context.Context, mounted control.LocalVolume) error {
	// The program may have resolved or unmounted the volume.
	current, err := c.findMounted(ctx, mounted.Mountpoint)
	if err != nil {
		return err
	}
	var unmountErr error
	if current != nil {
		mounted = *current
		// An older daemon ignores OpenFiles, so with Force it would cut off the programs
		// that still have a file open.
		req := control.UnmountRequest{Ref: mounted.Ref, Force: c.daemon.conn.CheckRevision() == nil, OpenFiles: control.FailIfOpen}
		if _, err := call(ctx, c.daemon, control.Unmount, req); err != nil {
			unmountErr = fmt.Errorf("%s was not unmounted: %w", mounted.Label(), err)
		}
	}
	return errors.Join(c.pushOrFail(ctx, mounted), unmountErr)
}

// pushOrFail pushes, and fails unless the remote then has all that was written.
func (c *Client) pushOrFail(ctx context.Context, mounted control.LocalVolume) error {
	if err := c.pushToOwnRemote(ctx, mounted, 0); err != nil {
		return err
	}
	if err := c.reportUnpushed(ctx, mounted.Ref, nil); err != nil {
		return err
	}
	status, err := c.daemon.status(ctx, mounted.Ref)
	switch {
	case err != nil:
		return err
	case status.Withheld:
		return fmt.Errorf("the remote lacks changes to %s that were held back", status.Label())
	}
	return nil
}
