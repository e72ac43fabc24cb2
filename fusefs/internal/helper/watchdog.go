//go:build linux

package fusefs

import (
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"graft/fusefs/internal/fusedev"
)

// A daemon that is killed in a notice cannot end until its connections are
// aborted, and its pipes stay open. The helper learns of it by a signal.

const (
	// deathSignal does no harm to a helper that is not listening yet.
	deathSignal = syscall.SIGCONT
	// daemonInProc is, in the helper, the daemon's directory in /proc.
	daemonInProc = "/proc/self/fd/3"
)

// ensureHelper comes before each notice that can wait.
func ensureHelper() {
	_, _ = startHelper() // without it, the next command frees a killed daemon
}

// startWatcher starts a command that may call watchDaemon, and calls ended at its end.
func startWatcher(command *exec.Cmd, ended func()) error {
	self, err := os.Open("/proc/self")
	if err != nil {
		return err
	}
	defer self.Close()
	command.ExtraFiles = []*os.File{self}
	command.SysProcAttr.Pdeathsig = deathSignal
	started := make(chan error)
	go func() {
		// The signal comes when the thread that started the child ends. This one
		// makes no notice, so it ends when the daemon is killed, and no sooner.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := command.Start()
		started <- err
		if err == nil {
			_ = command.Wait() // its callers get their own errors
			ended()
		}
	}()
	return <-started
}

// watchDaemon runs in the helper, for all its life.
func watchDaemon() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, deathSignal)
	for {
		_ = fusedev.AbortIfKilled(daemonInProc) // the next command reports a failure
		<-signals
	}
}
