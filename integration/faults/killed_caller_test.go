package faults

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	h "graft/integration/harness"
)

// startWaiter starts testdata/waiter.c, and returns once its call waits for the mount.
func startWaiter(t *testing.T, file, call string) *h.Process {
	t.Helper()
	p := h.Start(t, exec.Command(h.BuildC(t, "integration/faults/testdata/waiter.c"), file, call))
	p.Expect("calling\n")
	awaitAsleep(t, p)
	return p
}

func awaitAsleep(t *testing.T, p *h.Process) {
	t.Helper()
	h.Eventually(t, func() error {
		if stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.PID())); strings.Contains(string(stat), ") R ") {
			return errors.New("it still runs")
		}
		return nil
	})
	time.Sleep(100 * time.Millisecond) // let the daemon read the request, or a kill would just withdraw it
}

// wantNoTimeout checks that no request has waited until its timeout. It reads the
// daemon's log, so that it does not depend on the machine's speed.
func wantNoTimeout(t *testing.T, m *h.Mount) {
	t.Helper()
	if log := m.Client.DaemonLog(); strings.Contains(log, "a program gets") {
		t.Fatalf("a request has waited to its end:\n%s", log)
	}
}

func TestKillEndsAWaitForAPageAndChangesNothing(t *testing.T) {
	t.Parallel()
	m, content := coldMount(t, h.DirRemote(t))
	m.Remote.Stop()
	for _, call := range []string{"write", "truncate", "punch", "direct", "read", "fault", "random-fault"} {
		p := startWaiter(t, m.File, call)
		p.Signal(syscall.SIGTERM) // uses up the only INTERRUPT that the kernel sends for a request
		p.Kill()
		h.Equal(t, "what "+call+" printed", p.Output(), "calling\n")
		wantNoTimeout(t, m)
	}
	m.Remote.Restart()
	m.WantEverywhere(content)
}

func TestWriteThatTheKernelWithdrewIsNotReadBack(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	content := bytes.Repeat([]byte("a"), h.Page)
	h.WriteFile(t, m.File, content)
	p := startWaiter(t, m.File, "mapped-write")
	p.Expect("mapped\n")

	daemon := m.Client.DaemonPID()
	h.Must(t, syscall.Kill(daemon, syscall.SIGSTOP))
	defer syscall.Kill(daemon, syscall.SIGCONT) //nolint:errcheck // for a test that fails early
	awaitInProc(t, daemon, "stat", ") T ")
	p.Send("")
	awaitInProc(t, p.PID(), "syscall", fmt.Sprintf("%d 0x", syscall.SYS_PWRITE64))
	p.Signal(syscall.SIGKILL)
	awaitInProc(t, p.PID(), "stat", ") D ") // it waits to close the file
	h.Must(t, syscall.Kill(daemon, syscall.SIGCONT))
	p.Wait()

	h.AwaitFile(t, m.File, h.ReadFile(t, m.FileOnNewClient())) // the kernel reports the close later
}

func awaitInProc(t *testing.T, pid int, file, text string) {
	t.Helper()
	h.Eventually(t, func() error {
		got, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
		if err == nil && !strings.Contains(string(got), text) {
			err = fmt.Errorf("%s of process %d lacks %q: %s", file, pid, text, got)
		}
		return err
	})
}

func TestKilledReaderReleasesTheFile(t *testing.T) {
	t.Parallel()
	m, _ := coldMount(t, h.DirRemote(t))
	m.Remote.Stop()
	startWaiter(t, m.File, "read").Kill()
	h.WriteFile(t, m.File, []byte("new")) // the kernel waits for the pages that it was reading ahead
	wantNoTimeout(t, m)
}

func TestKillEndsAWaitForThePushAndTheCommitStays(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--durability", "remote")
	m.Remote.Stop()
	p := startWaiter(t, m.File, "fsync")
	m.AwaitState("offline")
	p.Signal(syscall.SIGTERM)
	p.Kill()
	wantNoTimeout(t, m)
	m.Remote.Restart()
	m.WantEverywhere([]byte("x"))
}

func TestKillDuringASQLiteCommitLeavesNoHalfTransaction(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"delete", "truncate", "wal"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			m := h.NewMount(t, h.DirRemote(t), "--durability", "remote")
			db := h.OpenSQLite(t, m.File, "pragma journal_mode = "+mode, "pragma synchronous = full", "create table t(a)")
			m.Remote.Stop()
			db.Send("insert into t values (randomblob(9000)), (randomblob(9000));")
			m.AwaitState("offline")
			db.Kill()
			wantNoTimeout(t, m)
			m.Remote.Restart()
			rows := h.SQL(t, m.File, "select count(*) from t")
			h.Equal(t, "half a transaction", rows == "1", false)
			fresh := m.FileOnNewClient()
			h.CheckSQLite(t, fresh)
			h.WantSQL(t, fresh, "select count(*) from t", rows)
		})
	}
}

func TestHandledSignalCancelsNothing(t *testing.T) {
	t.Parallel()
	for _, call := range []string{"fsync", "write", "direct"} {
		t.Run(call, func(t *testing.T) {
			t.Parallel()
			m, _ := coldMount(t, h.DirRemote(t), "--durability", "remote")
			m.Remote.Stop()
			p := startWaiter(t, m.File, call)
			p.Signal(syscall.SIGTERM)
			time.Sleep(300 * time.Millisecond) // long enough for the daemon to check the caller's signals several times
			m.Remote.Restart()
			p.Close()
		})
	}
}
