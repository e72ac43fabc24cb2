package sqlite

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

// Each of these URI parameters makes a connection take no lock at all.
var lockless = []string{"nolock=1", "vfs=unix-none"}

// databaseInPIDNamespace is [fixture.database] on a daemon in its own PID namespace,
// where it can see no other process.
func (s fixture) databaseInPIDNamespace() *h.Mount {
	s.Helper()
	first := s.database()
	c := h.NewClient(s.T, first.Remote)
	daemon := exec.Command("unshare", "--pid", "--fork", "--kill-child", h.Binary(s.T), "daemon")
	daemon.Env = c.Command().Env
	h.Start(s.T, daemon)
	h.Eventually(s.T, func() error {
		_, err := os.Stat(filepath.Join(c.DataDir, "daemon.sock"))
		return err
	})
	return c.NewMount(first.Remote, first.Volume, h.TempDir(s.T), s.flags()...)
}

// connectUnreaped opens a connection whose parent never waits for it, so that kill
// turns it into a zombie.
func (s fixture) connectUnreaped(m *h.Mount) (db *h.SQLite, kill func()) {
	s.Helper()
	const script = `exec 3<&0; sqlite3 -batch -init /dev/null "$0" <&3 & echo $!; exec sleep infinity`
	db = &h.SQLite{Process: h.Start(s.T, exec.Command("sh", "-c", script, m.File))}
	pid, err := strconv.Atoi(db.Expect("\n"))
	h.Must(s.T, err)
	return db, func() {
		h.Must(s.T, syscall.Kill(pid, syscall.SIGKILL))
		h.Eventually(s.T, func() error {
			stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
			if err == nil && !strings.Contains(string(stat), ") Z ") {
				return errors.New("the writer is no zombie")
			}
			return err
		})
	}
}

// untraceableWriter returns a writer whose open transaction has spilled to the file.
// The daemon cannot tell from its pid or its locks whether it is alive.
func (s fixture) untraceableWriter(kind string) (m *h.Mount, db *h.SQLite, kill func()) {
	s.Helper()
	if kind == "unseen" {
		m = s.databaseInPIDNamespace()
	} else {
		m = s.database()
	}
	switch kind {
	case "zombie":
		db, kill = s.connectUnreaped(m)
	case "unseen":
		db = s.connect(m)
		kill = db.Kill
	default:
		db = h.OpenSQLite(s.T, "file:"+m.File+"?"+kind)
		kill = db.Kill
	}
	db.Exec(s.pragma())
	db.Exec(spill)
	return m, db, kill
}

var untraceableKinds = []string{"zombie", "unseen", "nolock=1", "vfs=unix-dotfile"}

func TestDeadWritersJournalIsDeleted(t *testing.T) {
	eachVariant(t, []string{"delete", "persist"}, [][]string{untraceableKinds}, func(s fixture, choices []string) {
		m, _, kill := s.untraceableWriter(choices[0])
		bystander := h.OpenSQLite(s.T, m.File, "select 1")
		kill()
		// The kernel releases a dead writer's handles some time after its death.
		h.Eventually(s.T, func() error { return os.Remove(m.File + "-journal") })
		s.wantHistory(m, 300)
		wantIntact(bystander, sum, "300")
	})
}

func TestLiveWritersJournalIsNotDeleted(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{untraceableKinds[1:]}, func(s fixture, choices []string) {
		m, db, _ := s.untraceableWriter(choices[0])
		if err := os.Remove(m.File + "-journal"); !errors.Is(err, syscall.EBUSY) {
			s.Fatalf("deleting the journal: got %v, want EBUSY", err)
		}
		s.wantPushed(m, 300)
		db.Exec("commit")
		s.wantHistory(m, 300, 600)
	})
}

// commitElsewhere has another client push a commit that adds 1 to the sum.
func (s fixture) commitElsewhere(m *h.Mount) {
	s.Helper()
	other := m.OnNewClient(s.flags()...)
	h.SQL(s.T, other.File, "update t set n = n + 1 where id = 1")
	other.Push()
}

func TestLiveWritersJournalHoldsPullsBack(t *testing.T) {
	eachVariant(t, rollbackModes, [][]string{untraceableKinds[1:]}, func(s fixture, choices []string) {
		m, db, _ := s.untraceableWriter(choices[0])
		s.commitElsewhere(m)
		m.Fails(1, "pull", "--timeout", "200ms")
		db.Exec("commit")
		wantIntact(db, sum, "600")
		m.Fails(3, "push")
		h.WantSQL(s.T, m.File, audit, auditResult(600))
		h.WantSQL(s.T, s.exportRemote(m), audit, auditResult(301))
	})
}

// Until its first write, nothing shows that such a transaction is open.
func TestLocklessTransactionFailsAfterAPull(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{lockless}, func(s fixture, choices []string) {
		m := s.database()
		db := h.OpenSQLite(s.T, "file:"+m.File+"?"+choices[0], "begin", sum)
		s.commitElsewhere(m)
		m.Pull()
		s.wantRefused(db, "update t set n = n + 1; commit")
		db.Wait()
		h.WantSQL(s.T, m.File, audit, auditResult(301))
		s.wantHistory(m, 300, 301)
	})
}

func TestLocklessExclusiveWriterHoldsPullsBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{lockless}, func(s fixture, choices []string) {
		m := s.database()
		db := h.OpenSQLite(s.T, "file:"+m.File+"?"+choices[0], "pragma locking_mode = exclusive", "update t set n = 2")
		m.Push()
		s.commitElsewhere(m)
		h.Mentions(s.T, m.Fails(1, "pull", "--timeout", "200ms"), "exclusive mode")
		db.Close()
		m.Pull()
		h.WantSQL(s.T, m.File, audit, auditResult(601))
	})
}

func TestDotFileLockHoldsPullsBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		db := h.OpenSQLite(s.T, "file:"+m.File+"?vfs=unix-dotfile", "begin", sum)
		s.commitElsewhere(m)
		m.Fails(1, "pull", "--timeout", "200ms")
		wantIntact(db, sum, "300")
		db.Exec("commit")
		m.Pull()
		wantIntact(db, sum, "301")
	})
}
