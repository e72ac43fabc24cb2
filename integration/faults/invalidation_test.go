package faults

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// A stuckPull is a follower whose daemon is blocked while it tells the kernel to
// invalidate a page. The kernel waits for a READ of that page, and the READ waits for
// the remote.
type stuckPull struct {
	*h.Mount
	t            *testing.T
	daemon       int
	reader, pull *h.Process
	proxy        *s3test.Proxy
}

func newStuckPull(t *testing.T) stuckPull {
	t.Helper()
	remote, proxy := h.ProxiedS3Remote(t)
	m := h.NewMount(t, remote)
	h.SQL(t, m.File, "create table t as select 1 as n, randomblob(3000) from generate_series(1, 1000)")
	m.Push()
	s := stuckPull{Mount: m.OnNewClient("--sync", "off"), t: t, proxy: proxy}
	s.daemon = s.Client.DaemonPID()
	h.SQL(t, s.File, "select count(*) from sqlite_schema")
	old := h.Files(remote.Objects)
	h.SQL(t, m.File, "update t set n = 2")
	m.Push()

	var stalled atomic.Bool
	proxy.SetRule(func(r s3test.Request) s3test.Fault {
		for path := range old {
			if r.Op == "GET" && strings.Contains(r.Key, "segments/") && filepath.Base(path) == filepath.Base(r.Key) {
				stalled.Store(true)
				return s3test.Stall
			}
		}
		return s3test.None
	})
	// dd takes none of SQLite's locks, so nothing blocks the pull.
	s.reader = h.Start(t, exec.Command("dd", "if="+s.File, "of=/dev/null", "bs=4096", "skip=700", "count=1"))
	h.Eventually(t, func() error {
		if !stalled.Load() {
			return errors.New("the reader's page is not fetched")
		}
		return nil
	})
	s.pull = h.Start(t, s.Client.Command("pull", "v"))
	h.Eventually(t, func() error { return blockedInInvalidation(s.daemon) })
	return s
}

func blockedInInvalidation(pid int) error {
	stacks, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stack", pid))
	for _, path := range stacks {
		if stack, _ := os.ReadFile(path); strings.Contains(string(stack), "fuse_reverse_inval_inode") {
			return nil
		}
	}
	return errors.New("no notice waits")
}

func (s stuckPull) killDaemon() {
	s.t.Helper()
	h.Must(s.t, unix.Kill(s.daemon, unix.SIGKILL))
}

func (s stuckPull) killHelper() {
	s.t.Helper()
	for child := range strings.FieldsSeq(h.Sh(s.t, `cat /proc/$1/task/*/children`, fmt.Sprint(s.daemon))) {
		pid, err := strconv.Atoi(child)
		h.Must(s.t, err)
		h.Must(s.t, unix.Kill(pid, unix.SIGKILL))
	}
}

func (s stuckPull) wantFailed(p *h.Process) {
	s.t.Helper()
	if p.Wait() == 0 {
		s.t.Errorf("it succeeded on a dead mount: %s", p.Output())
	}
}

func (s stuckPull) wantNextMount() {
	s.t.Helper()
	s.proxy.SetRule(nil)
	h.Start(s.t, s.Client.Command("mount", "v", s.Path)).Close()
	h.WantSQL(s.t, s.File, "select sum(n) from t", "2000")
}

func TestHelperFreesADaemonKilledDuringAnInvalidation(t *testing.T) {
	t.Parallel()
	s := newStuckPull(t)
	bystander := h.NewMount(t, h.DirRemote(t))
	s.pull.Signal(unix.SIGSTOP)
	h.Must(t, blockedInInvalidation(s.daemon))
	s.killDaemon()
	s.wantFailed(s.reader)
	if !h.Mounted(s.Path) {
		t.Error("the dead mount is gone, so programs would write beneath it")
	}
	s.wantNextMount()
	h.WriteFile(t, bystander.File, []byte("another daemon's mount lives"))
}

func TestNextCommandFreesADaemonKilledWithItsHelper(t *testing.T) {
	t.Parallel()
	s := newStuckPull(t)
	s.pull.Signal(unix.SIGSTOP)
	s.killHelper()
	s.killDaemon()
	s.wantNextMount()
	s.wantFailed(s.reader)
}

func TestWaitingCommandFreesADaemonKilledWithItsHelper(t *testing.T) {
	t.Parallel()
	s := newStuckPull(t)
	s.killHelper()
	s.killDaemon()
	s.wantFailed(s.pull)
	s.wantFailed(s.reader)
	s.wantNextMount()
}
