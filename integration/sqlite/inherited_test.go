package sqlite

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

// inherit starts a process that has the connection's files open, as a child that it forked would.
func (s fixture) inherit(m *h.Mount, db *h.SQLite) *h.Process {
	s.Helper()
	program := h.BuildC(s.T, "integration/sqlite/testdata/inherit_fds.c")
	child := h.Start(s.T, exec.Command(program, fmt.Sprint(db.PID()), m.File))
	child.Expect("ready\n")
	return child
}

// The writer dies after it has written the header, with its raised change counter.
func TestJournalIsDeletedWhileAChildHasItsDeadWritersFiles(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{{"before", "within"}}, func(s fixture, choices []string) {
		m := s.database()
		db := s.connect(m)
		if choices[0] == "before" {
			s.inherit(m, db)
		}
		db.Exec("begin; update t set n = 2")
		if choices[0] == "within" {
			s.inherit(m, db)
		}
		s.dieAtCall(db, "pwrite64", "40", "commit")
		h.Must(s.T, os.Remove(m.File+"-journal"))
		s.wantHistory(m, 300)
		h.WantSQL(s.T, m.File, audit, auditResult(300))
	})
}

// The child's exit releases the handle of the writer, which died in its commit.
func TestChildsExitPublishesNothingThatWasHeldBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		db := s.connect(m, "pragma synchronous = off")
		child := s.inherit(m, db)
		db.Exec("begin; update t set n = 2")
		s.dieAtCall(db, "pwrite64", "40", "commit")
		h.Must(s.T, os.Remove(m.File+"-journal"))
		child.Close()
		awaitHeldBack(m)
		s.wantHistory(m, 300)
	})
}

// pauseAtCall runs sql, and returns once the connection is stopped at that
// system call, which it makes for the nth time. SIGCONT lets it go on.
func (s fixture) pauseAtCall(db *h.SQLite, call, nth, sql string) {
	s.Helper()
	strace := h.Start(s.T, exec.Command("strace", "-p", fmt.Sprint(db.PID()), "-e", "trace="+call,
		"-e", "inject="+call+":signal=STOP:when="+nth))
	strace.Expect("attached")
	db.Send(sql + ";")
	strace.Expect("stopped by SIGSTOP")
	strace.Kill()
}

func TestJournalIsNotDeletedInTheMiddleOfACommit(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{{"off", "full"}}, func(s fixture, choices []string) {
		m := s.database()
		db := s.connect(m, "pragma synchronous = "+choices[0], "begin; update t set n = 2")
		s.pauseAtCall(db, "pwrite64", "40", "commit")
		if err := os.Remove(m.File + "-journal"); !errors.Is(err, syscall.EBUSY) {
			s.Errorf("deleting the journal: got %v, want EBUSY", err)
		}
		db.Signal(syscall.SIGCONT)
		wantIntact(db, sum, "600")
		s.wantHistory(m, 300, 600)
	})
}

// The child exits after the writer's last write, and there is no lock that could
// show the writer to be alive.
func TestLocklessCommitWhileAChildExits(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{{"nolock=1", "vfs=unix-dotfile"}}, func(s fixture, choices []string) {
		m := s.database()
		db := h.OpenSQLite(s.T, "file:"+m.File+"?"+choices[0], "pragma synchronous = off", "begin; update t set n = 2 where id = 1")
		child := s.inherit(m, db)
		s.pauseAtCall(db, "close", "1", "commit")
		child.Close()
		db.Signal(syscall.SIGCONT)
		wantIntact(db, sum, "301")
		s.wantHistory(m, 300, 301)
	})
}

// The commit that ends exclusive mode does not increment the change counter.
func TestLeavingExclusiveModeWhileAChildHasTheJournal(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		db := s.connect(m, "pragma synchronous = off", "pragma locking_mode = exclusive", "update t set n = 2")
		s.inherit(m, db)
		db.Exec("pragma locking_mode = normal; update t set n = 3")
		s.wantHistory(m, 300, 600, 900)
	})
}

func TestCommitWhileAChildHasTheJournal(t *testing.T) {
	lists := [][]string{{"off", "full"}, {"stays", "exits"}, {"commit", "rollback"}}
	eachVariant(t, rollbackModes, lists, func(s fixture, choices []string) {
		m := s.database()
		db := s.connect(m, "pragma synchronous = "+choices[0], spill)
		child := s.inherit(m, db)
		if choices[1] == "exits" {
			child.Close()
		}
		db.Exec(choices[2])
		db.Exec("update t set n = n + 1 where id = 1")
		if choices[2] == "commit" {
			s.wantHistory(m, 300, 600, 601)
		} else {
			s.wantHistory(m, 300, 301)
		}
		h.Equal(s.T, "warnings", len(m.AwaitState("synced").Warnings), 0)
	})
}

// A connection in exclusive mode has no wal-index, and the child's is an old one.
func TestExclusiveWriterWhileAChildHasTheIndex(t *testing.T) {
	eachVariant(t, walOnly, [][]string{{"normal", "full"}}, func(s fixture, choices []string) {
		m := s.database()
		parent := s.connect(m, "update t set n = 2")
		s.inherit(m, parent)
		parent.Close()
		h.OpenSQLite(s.T, m.File, "pragma locking_mode = exclusive", "pragma synchronous = "+choices[0],
			"update t set n = 3", "update t set n = 4")
		s.wantHistory(m, 300, 600, 900, 1200)
	})
}
