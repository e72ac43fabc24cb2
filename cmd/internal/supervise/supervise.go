// Package supervise runs the program of `graft mount -- COMMAND`. Graft may be the
// first process of a container, so it must do what an init process does.
package supervise

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"graft/cmd/internal/ui"
)

// An ExitError is a program's exit code, with which graft exits too. For a program
// that a signal ended, the code is 128 plus the signal's number, as in a shell.
type ExitError struct{ Code int }

func (e *ExitError) Error() string { return fmt.Sprintf("exit status %d", e.Code) }

var (
	// ownSignals concern this process or job control, and are not forwarded.
	ownSignals = []syscall.Signal{
		syscall.SIGCHLD, syscall.SIGURG, syscall.SIGPIPE, syscall.SIGPROF,
		syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU,
		syscall.SIGILL, syscall.SIGTRAP, syscall.SIGBUS, syscall.SIGFPE, syscall.SIGSEGV, syscall.SIGSYS,
	}
	// terminalSignals are sent by a terminal to every process of its foreground job.
	// Forwarding one of them would make the program receive it twice.
	terminalSignals = []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGWINCH}
)

// Run runs a program, forwards signals to it, and reaps orphaned processes. The
// signals stay caught after Run returns, so that none interrupts the push that
// follows.
func Run(ctx context.Context, cmd *exec.Cmd) error {
	const lastSignal = 64
	signals := make(chan os.Signal, lastSignal)
	for sig := syscall.Signal(1); sig <= lastSignal; sig++ {
		// A signal that is ignored, as under nohup, must stay ignored in the program.
		if !slices.Contains(ownSignals, sig) && !signal.Ignored(sig) {
			signal.Notify(signals, sig)
		}
	}
	if ctx.Err() != nil {
		return ctx.Err() // a signal arrived before the program could be started
	}
	// In a container with a terminal, the program becomes the foreground job. The
	// terminal then signals only the program, so every signal that reaches this
	// process comes from elsewhere, such as the container runtime, and is forwarded.
	ownsTerminal := (os.Getpid() == 1 || os.Getppid() == 1) && ui.IsTerminal(os.Stdin) && ui.IsTerminal(os.Stdout) && InForeground()
	if ownsTerminal {
		cmd.SysProcAttr = &syscall.SysProcAttr{Foreground: true, Ctty: syscall.Stdin}
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		for sig := range signals {
			if !slices.Contains(terminalSignals, sig) || !InForeground() {
				_ = cmd.Process.Signal(sig) // the program may have exited
			}
		}
	}()
	return reapUntil(cmd.Process.Pid, ownsTerminal)
}

// InForeground reports whether this process is in the foreground job of a terminal.
func InForeground() bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	group, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}

// reapUntil reaps every child that exits, until the child with the given pid has
// exited. If that child owns the terminal, reapUntil resumes it after Ctrl-Z,
// because there is no shell to do so.
func reapUntil(pid int, ownsTerminal bool) error {
	for {
		var status syscall.WaitStatus
		switch ended, err := syscall.Wait4(-1, &status, syscall.WUNTRACED, nil); {
		case err != nil && !errors.Is(err, syscall.EINTR):
			return os.NewSyscallError("wait4", err)
		case ended != pid:
		case status.Stopped():
			if ownsTerminal && status.StopSignal() == syscall.SIGTSTP {
				_ = syscall.Kill(-pid, syscall.SIGCONT) // the program may have been killed meanwhile
			}
		case status.Signaled():
			return &ExitError{128 + int(status.Signal())}
		case status.ExitStatus() != 0:
			return &ExitError{status.ExitStatus()}
		default:
			return nil
		}
	}
}
