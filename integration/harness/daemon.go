package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// DaemonPIDs returns the client's running daemons: the `graft daemon` processes that
// have a file open in its data directory. It reads /proc, because a graft command
// could start a daemon, or hang on one.
func (c *Client) DaemonPIDs() []int {
	var pids []int
	processes, _ := os.ReadDir("/proc")
	for _, process := range processes {
		pid, err := strconv.Atoi(process.Name())
		if err != nil {
			continue
		}
		cmdline, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
		if !slices.Contains(strings.Split(string(cmdline), "\x00"), "daemon") {
			continue
		}
		descriptors, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		if slices.ContainsFunc(descriptors, func(fd os.DirEntry) bool {
			target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%s", pid, fd.Name()))
			return within(c.DataDir, target)
		}) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// DaemonPID returns the process id of the client's one daemon.
func (c *Client) DaemonPID() int {
	c.t.Helper()
	pids := c.DaemonPIDs()
	if len(pids) != 1 {
		c.t.Fatalf("want one daemon for %s, found %v", c.DataDir, pids)
	}
	return pids[0]
}

// KillDaemon sends SIGKILL to the daemon and waits for it to exit. Its mounts stay in
// place, and fail every request.
func (c *Client) KillDaemon() {
	c.t.Helper()
	pid := c.DaemonPID()
	Must(c.t, unix.Kill(pid, unix.SIGKILL))
	Eventually(c.t, func() error { return ended(pid) })
}

// StopDaemon runs `graft daemon stop` and waits for the daemon's end.
func (c *Client) StopDaemon() {
	c.t.Helper()
	pids := c.DaemonPIDs()
	c.OK("daemon", "stop")
	for _, pid := range pids {
		Eventually(c.t, func() error { return ended(pid) })
	}
}

// ended returns nil once the process has released its files, which is when its last
// thread is gone or a zombie.
func ended(pid int) error {
	threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	if state := procStatus(pid, "State"); state == "" || state == "Z" && len(threads) <= 1 {
		return nil
	}
	return fmt.Errorf("process %d does not end", pid)
}

// procStatus returns the first word of a field of /proc/PID/status.
func procStatus(pid int, field string) string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range strings.Lines(string(status)) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == field+":" {
			return words[1]
		}
	}
	return ""
}

// PeakMemory returns the most bytes that the daemon has had resident.
func (c *Client) PeakMemory() int64 {
	c.t.Helper()
	return peakMemory(c.t, c.DaemonPID())
}

func peakMemory(t T, pid int) int64 {
	t.Helper()
	kib, err := strconv.ParseInt(procStatus(pid, "VmHWM"), 10, 64)
	Must(t, err)
	return kib * KiB
}

func (c *Client) signalDaemon(sig unix.Signal) {
	for _, pid := range c.DaemonPIDs() {
		_ = unix.Kill(pid, sig)
	}
}

func (c *Client) awaitNoDaemon() {
	for _, pid := range c.DaemonPIDs() {
		if err := poll(func() error { return ended(pid) }); err != nil {
			c.t.Error(err)
		}
	}
}

// DaemonLog returns what the client's daemons have logged.
func (c *Client) DaemonLog() string {
	log, _ := os.ReadFile(filepath.Join(c.DataDir, "daemon.log"))
	return string(log)
}

// checkLog fails the test if a daemon crashed, and shows the log of a failed test.
func (c *Client) checkLog() {
	log := c.DaemonLog()
	for _, sign := range []string{"panic: ", "fatal error: ", "SIGQUIT: "} {
		if at := strings.Index("\n"+log, "\n"+sign); at >= 0 {
			c.t.Errorf("the daemon of %s crashed:\n%s%.40000s", c.DataDir, tail(log[:at]), log[at:])
			return
		}
	}
	if c.t.Failed() && log != "" {
		c.t.Logf("daemon log of %s:\n%s", c.DataDir, tail(log))
	}
}
