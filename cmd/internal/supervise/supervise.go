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

// An ExitError makes graft exit with the code of the program that it ran.
type ExitError struct{ Code int }

func (e *ExitError) Error() string { return fmt.Sprintf("exit status %d", e.Code) }

var (
	// ownSignals concern this process or its job control, and are not passed on.
	ownSignals = []syscall.Signal{
		syscall.SIGCHLD, syscall.SIGURG, syscall.SIGPIPE, syscall.SIGPROF,
		syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU,
		syscall.SIGILL, syscall.SIGTRAP, syscall.SIGBUS, syscall.SIGFPE, syscall.SIGSEGV, syscall.SIGSYS,
	}
	// terminalSignals are those that a terminal sends to all of its foreground job.
	terminalSignals = []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGWINCH}
)

// Run runs a program as an init process would: it passes signals on, and
// reaps orphans. The signals stay caught afterwards, so that none ends the push.
func Run(ctx context.Context, cmd *exec.Cmd) error {
	const lastSignal = 64
	signals := make(chan os.Signal, lastSignal)
	for sig := syscall.Signal(1); sig <= lastSignal; sig++ {
		// One that is ignored, as under nohup, must be so in the program too.
		if !slices.Contains(ownSignals, sig) && !signal.Ignored(sig) {
			signal.Notify(signals, sig)
		}
	}
	if ctx.Err() != nil {
		return ctx.Err() // the signal came before there was a program to take it
	}
	// In a container with a terminal, the program gets that for itself. The
	// terminal's signals then go to it alone, and a supervisor's come here.
	ownTerminal := (os.Getpid() == 1 || os.Getppid() == 1) && ui.IsTerminal(os.Stdin) && ui.IsTerminal(os.Stdout) && InForeground()
	if ownTerminal {
		cmd.SysProcAttr = &syscall.SysProcAttr{Foreground: true, Ctty: syscall.Stdin}
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		for sig := range signals {
			if !slices.Contains(terminalSignals, sig) || !InForeground() {
				_ = cmd.Process.Signal(sig) // it may have ended
			}
		}
	}()
	return reapUntil(cmd.Process.Pid, ownTerminal)
}

// InForeground reports whether this process gets the signals of a terminal.
func InForeground() bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	group, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}

// reapUntil reaps every child that ends, until that one has. With ownTerminal it
// undoes Ctrl-Z, as no shell would ever resume the program.
func reapUntil(pid int, ownTerminal bool) error {
	for {
		var status syscall.WaitStatus
		switch ended, err := syscall.Wait4(-1, &status, syscall.WUNTRACED, nil); {
		case err != nil && !errors.Is(err, syscall.EINTR):
			return os.NewSyscallError("wait4", err)
		case ended != pid:
		case status.Stopped():
			if ownTerminal && status.StopSignal() == syscall.SIGTSTP {
				_ = syscall.Kill(-pid, syscall.SIGCONT) // it may have been killed since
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
