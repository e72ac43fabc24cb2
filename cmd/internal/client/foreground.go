package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
)

// An ExitError makes graft exit with the code of the program that it ran.
type ExitError struct{ Code int }

func (e *ExitError) Error() string { return fmt.Sprintf("exit status %d", e.Code) }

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
		return c.Unmount(ctx, mounted.Mountpoint, true, timeout)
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
	failure := runPassingSignals(cmd)
	err := c.finish(context.WithoutCancel(ctx), mounted)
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
	if now, err := c.find(ctx, mounted.Mountpoint, true); err != nil {
		return err
	} else if now != nil {
		mounted = *now
		if _, err := call(ctx, c, control.Unmount, control.UnmountRequest{Ref: mounted.Ref, Force: true}); err != nil {
			return err
		}
	}
	if err := c.pushLeftovers(ctx, mounted, 0); err != nil {
		return err
	}
	if err := c.reportUnpushed(ctx, mounted.Ref, nil); err != nil {
		return err
	}
	rows, err := call(ctx, c, control.Statuses, &mounted.Ref)
	if err == nil && len(rows) > 0 && rows[0].Withheld {
		return fmt.Errorf("the remote lacks changes to %s that were held back", rows[0].Label())
	}
	return err
}

func runPassingSignals(cmd *exec.Cmd) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer close(signals)
	defer signal.Stop(signals)
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		for sig := range signals {
			// A terminal sends its interrupt to the program too.
			if sig != os.Interrupt || !ui.IsTerminal(os.Stdin) {
				_ = cmd.Process.Signal(sig)
			}
		}
	}()
	var exit *exec.ExitError
	if err := cmd.Wait(); !errors.As(err, &exit) {
		return err
	}
	if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
		return &ExitError{128 + int(status.Signal())}
	}
	return &ExitError{exit.ExitCode()}
}
