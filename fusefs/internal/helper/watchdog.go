//go:build linux

package helper

import (
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"graft/fusefs/internal/fusedev"
)

// If the daemon is killed while a thread of it waits in a notification to the kernel,
// it cannot exit until someone aborts its FUSE connections. The helper does that.
// The daemon's pipes stay open in that state, so the helper learns of the kill
// from a parent-death signal instead.

const (
	// deathSignal is harmless to a helper that has not installed its handler yet.
	deathSignal = syscall.SIGCONT
	// daemonInProc is the path by which the helper reaches the daemon's directory in /proc.
	daemonInProc = "/proc/self/fd/3"
)

// Ensure starts the helper if none runs. The daemon calls it before each notification
// to the kernel that can block.
func Ensure() {
	_, _ = connect() // without a helper, the next graft command frees a killed daemon
}

// startWithDeathSignal starts the command with what watchDaemon needs, and calls
// onExit once the command has exited.
func startWithDeathSignal(command *exec.Cmd, onExit func()) error {
	self, err := os.Open("/proc/self")
	if err != nil {
		return err
	}
	defer self.Close()
	command.ExtraFiles = []*os.File{self}
	command.SysProcAttr.Pdeathsig = deathSignal
	started := make(chan error)
	go func() {
		// Linux sends the signal when the thread that started the child ends. This
		// thread sends no notifications, so it ends when the daemon is killed, and no sooner.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := command.Start()
		started <- err
		if err == nil {
			_ = command.Wait() // calls that were under way fail with their own errors
			onExit()
		}
	}()
	return <-started
}

// watchDaemon runs in the helper, and never returns.
func watchDaemon() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, deathSignal)
	for {
		_ = fusedev.AbortIfKilled(daemonInProc) // the next graft command reports a failure
		<-signals
	}
}
