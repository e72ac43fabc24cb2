package sqlite

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func TestWALCheckpointsMakeNoCommit(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		_, follower := s.follow(m)
		db := s.connect(m, "pragma wal_autocheckpoint = 0")
		for i, kind := range []string{"passive", "full", "restart", "truncate"} {
			db.Exec("update t set n = n + 1")
			follower.Await(sum, fmt.Sprint(300*(i+2)))
			h.Equal(s.T, "commits for a checkpoint", m.Commits(func() { db.Exec("pragma wal_checkpoint(" + kind + ")") }), 0)
		}
		wantIntact(db, sum, "1500")
	})
}

func TestMainFileDoesNotRunAheadOfWALCheckpoints(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		db := s.connect(m, "pragma wal_autocheckpoint = 0")
		oldest := s.connect(m, "begin", "select * from other")
		db.Exec("update t set n = 2 where id <= 150")
		older := s.connect(m, "begin", "select * from other")
		db.Exec("update t set n = 5; insert into t select id + 300, 0, pad from t")
		m.Push()

		h.DropCache(s.T, m.File)
		wantIntact(oldest, sum, "300")
		oldest.Exec("commit")
		db.Exec("pragma wal_checkpoint(passive)")
		m.Push()
		h.DropCache(s.T, m.File)
		wantIntact(older, sum, "450")
		s.wantOnNewClient(m, sum, "1500")
	})
}

func TestFramesRewrittenBeforeTheirCommit(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		db := s.connect(m, "pragma cache_size = 2", "pragma wal_autocheckpoint = 0")
		// Each `graft status` makes the daemon scan the frames written so far.
		for _, sql := range []string{
			"begin", "update t set n = 9", "rollback",
			"begin", "update t set n = 2", "update t set n = 3",
			"savepoint s", "update t set n = 8", "rollback to s", "update t set n = n + 1",
		} {
			h.Equal(s.T, "commits at "+sql, m.Commits(func() { db.Exec(sql) }), 0)
		}
		h.Equal(s.T, "commits", m.Commits(func() { db.Exec("commit") }), 1)
		s.wantOnNewClient(m, sum, "1200")
	})
}

// Each connection counts its own WAL checkpoints, and writes that count into the WAL's header.
func TestHeaderRewrittenWithTheSameSalt(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		const restart = "update t set n = n + 1; pragma wal_checkpoint(truncate)"
		db := s.connect(m, restart)
		s.connect(m, restart, restart, "pragma cache_size = 2", "begin", "update t set n = 9", "rollback")
		m.Push()
		db.Exec("update t set n = n + 1")
		s.wantOnNewClient(m, sum, "1500")
	})
}

// With no -shm file and no sync, nothing tells the daemon that the WAL restarts. That
// can happen even while the daemon scans it.
func TestWALRestartsDuringAScanLoseNothing(t *testing.T) {
	t.Parallel()
	s := fixture{t, "wal", true}
	m := s.empty()
	var updates strings.Builder
	for id := range 3000 {
		fmt.Fprintf(&updates, "update t set n = 1 where id = %d;\n", id)
	}
	h.OpenSQLite(t, m.File, "pragma locking_mode = exclusive; pragma page_size = 4096", s.pragma(),
		"pragma synchronous = off; pragma wal_autocheckpoint = 1",
		"create table t(id integer primary key, n, pad)",
		"insert into t select value, 0, zeroblob(3000) from generate_series(0, 2999)", updates.String())
	s.wantOnNewClient(m, sum, "3000")
}

// injectUnpublishedCommit leaves a synced commit frame, with n = 7, that the wal-index
// in -shm does not include.
func (s fixture) injectUnpublishedCommit(m *h.Mount, fault string) *h.SQLite {
	s.Helper()
	// The first write gives the WAL its header, which has a sync of its own.
	return s.injectFault(m, fault, "insert into other values(1)", "update t set n = 7 where id <= 10")
}

func TestUnpublishedCommitIsRewound(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		for _, fault := range []string{"kill-after-wal-sync", "fail-after-wal-sync"} {
			m := s.database()
			other, follower := s.follow(m)
			total := 300
			for _, ending := range []string{"overwrite", "pull", "close"} {
				survivor := s.connect(m)
				writer := s.injectUnpublishedCommit(m, fault)
				survivor.Want(sum, fmt.Sprint(total))
				m.Push()
				h.Equal(s.T, "unpushed commits", m.Status().UnpushedCommits, 0)
				other.Pull()
				follower.Want(sum, fmt.Sprint(total))

				switch ending {
				case "overwrite":
					survivor.Exec("update t set n = n + 1 where id > 290")
					total += 10
				case "pull":
					follower.Exec("update t set n = n + 1 where id > 290")
					total += 10
					survivor.Await(sum, fmt.Sprint(total))
				}
				wantIntact(survivor, sum, fmt.Sprint(total))
				writer.Kill()
				survivor.Close()
				m.Push()
				other.Pull()
				wantIntact(follower, sum, fmt.Sprint(total))
				m.Crash()
				h.WantSQL(s.T, m.File, sum, fmt.Sprint(total))
			}
		}
	})
}

// With no connection left, the next one rebuilds -shm from the frames and finds the commit.
func TestUnpublishedCommitIsRecovered(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		s.injectUnpublishedCommit(m, "kill-after-wal-sync")
		m.Push()
		s.connect(m).Want(sum, "360")
		s.wantOnNewClient(m, sum, "360")
	})
}

// The commit fails only after the long timeout for an outage, so this tests just one
// configuration.
func TestCommitThatFailedInAnOutageIsRewound(t *testing.T) {
	t.Parallel()
	s := fixture{t, "wal", true}
	m := s.database("--durability", "remote")
	db := s.connect(m, "pragma synchronous = full", "update t set n = 2")
	m.Remote.Stop()
	s.wantRefused(db, "update t set n = 3")
	m.Remote.Restart()
	s.wantPushed(m, 600)
	m.AwaitState("synced")
	wantIntact(db, sum, "600")
}

func TestWALThatAMountLeftIsNotSynced(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m, disk := s.onSmallDisk(100 * h.MiB)
		db := s.connect(m, "pragma synchronous = normal", "update t set n = 2")
		m.Push()
		// This leaves room for the WAL, but not for the replica's page log.
		ballast := h.FillDisk(s.T, disk, 12_000_000)
		db.Exec("begin; update t set n = 3; insert into other select randomblob(900) from generate_series(1, 9000); commit")
		db.Close()
		m.Fails(1, "unmount")
		h.Must(s.T, os.Remove(ballast))
		h.Mentions(s.T, m.Fails(1, "push"), "left a WAL")
		awaitHeldBack(m)
		m.MountAgain()
		s.wantPushed(m, 900)
	})
}

func TestRewindAfterRemoteDurabilityIsANewCommit(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database("--durability", "remote")
		survivor := s.connect(m)
		s.injectUnpublishedCommit(m, "kill-after-wal-sync")
		s.wantPushed(m, 300)
		h.WantSQL(s.T, m.OnNewClient("--at", fmt.Sprint(m.Status().RemoteLSN-1)).File, sum, "360")
		survivor.Exec("update t set n = 2 where id = 300")
		wantIntact(survivor, sum, "301")
		s.wantOnNewClient(m, sum, "301")

		// Here the WAL starts over, and no frame takes the dropped one's place.
		s.injectUnpublishedCommit(m, "kill-after-wal-sync")
		survivor.Exec("pragma wal_checkpoint(restart); update t set n = 3 where id = 300")
		h.DropCache(s.T, m.File)
		wantIntact(survivor, sum, "302")
		s.wantOnNewClient(m, sum, "302")
	})
}

// insertSome tries n transactions, and returns how many SQLite acknowledged.
func insertSome(db *h.SQLite, n int) (acknowledged int) {
	for range n {
		if _, err := db.Try("insert into other values(1)"); err == nil {
			acknowledged++
		}
	}
	return acknowledged
}

func TestCommitsAfterTheDaemonDied(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		db := s.connect(m, "pragma synchronous = normal", "pragma wal_autocheckpoint = 0")
		h.Equal(s.T, "commits with a daemon", insertSome(db, 50), 50)
		m.Client.KillDaemon()
		orphans := insertSome(db, 50)
		s.Logf("SQLite committed %d times with no daemon", orphans)
		m.MountAgain()
		h.Equal(s.T, "commits to the leftover WAL after the next mount", insertSome(db, 5), 0)
		db.Kill()
		h.WantSQL(s.T, m.File, "select count(*) from other", fmt.Sprint(50+orphans))
		s.wantOnNewClient(m, "select count(*) from other", fmt.Sprint(50+orphans))
	})
}

func TestForeignLeftoverWALIsMovedAside(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		elsewhere := h.TempDir(s.T) + "/db"
		h.OpenSQLite(s.T, elsewhere, s.pragma(), "create table stranger(x)")
		foreign := h.ReadFile(s.T, elsewhere+"-wal")

		m := s.database()
		db := s.connect(m, "update t set n = 2")
		m.Push()
		m.Client.KillDaemon()
		db.Kill()
		for path := range h.Files(m.Client.DataDir) {
			if strings.HasSuffix(path, "-wal") {
				h.Must(s.T, os.WriteFile(path, foreign, 0o600))
			}
		}
		m.MountAgain()
		h.Equal(s.T, "names", h.Exec(s.T, "ls", m.Path), "data")
		h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", "600\nok")
		status := m.Status()
		for path := range h.Files(m.Client.DataDir) {
			if status.Warns(path) {
				h.WantFile(s.T, path, foreign)
				return
			}
		}
		s.Errorf("status does not say where the WAL went: %+v", status)
	})
}

// blankFramesTransaction adds 300 to the sum. Before 3.50.2, SQLite commits it with
// frames that have neither salt nor checksum. That affects the first few frames, or
// all of them if the change is small.
func blankFramesTransaction(change string) string {
	return `pragma cache_size = 2; begin; savepoint s;
		insert into other select pad from t; update other set x = randomblob(900) where rowid > 150; rollback to s;
		` + change + `; commit`
}

var blankFramesChanges = []string{"update t set n = n + 1", "update t set n = n + 300 where id = 1"}

func TestFramesWithoutChecksums(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		_, follower := s.follow(m)
		total := 300
		for _, change := range blankFramesChanges {
			for _, ending := range []func(*h.SQLite){(*h.SQLite).Close, (*h.SQLite).Kill} {
				db := s.connect(m, blankFramesTransaction(change), "update t set n = n + 1 where id = 300")
				total += 301
				follower.Await(sum, fmt.Sprint(total))
				ending(db)
				h.WantSQL(s.T, m.File, "update t set n = n + 1 where id = 200; "+sum, fmt.Sprint(total+1))
				total++
				s.wantOnNewClient(m, sum, fmt.Sprint(total))
			}
		}
	})
}

func TestFramesWithoutChecksumsOrIndex(t *testing.T) {
	eachJournalMode(t, walOnly, func(s fixture) {
		m := s.database()
		total := 300
		for _, change := range blankFramesChanges {
			db := h.OpenSQLite(s.T, m.File, "pragma locking_mode = exclusive", "pragma synchronous = off",
				"update t set n = n + 1", blankFramesTransaction(change),
				"pragma wal_checkpoint", "update t set n = n + 1 where id = 300")
			total += 601
			s.wantOnNewClient(m, sum, fmt.Sprint(total))
			db.Close()
			h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", fmt.Sprint(total, "\nok"))
		}
	})
}

func TestUnmountWaitsWhileTheWALIsWarmed(t *testing.T) {
	t.Parallel()
	s := fixture{t, "wal", false}
	m := s.database()
	db := s.connect(m, "pragma wal_autocheckpoint = 0")
	restart := func() {
		db.Exec("insert into other select randomblob(4000) from t; pragma wal_checkpoint(restart); insert into other values (1)")
		m.Status()
	}
	restart()
	var helper string
	h.Eventually(t, func() error {
		if helper = h.Sh(t, `cat /proc/$1/task/*/children`, fmt.Sprint(m.Client.DaemonPID())); helper == "" {
			return errors.New("no helper reads the WAL")
		}
		return nil
	})
	slowly := h.Start(t, exec.Command("strace", "-f", "-p", helper, "-e", "trace=read", "-e", "inject=read:delay_enter=10ms"))
	slowly.Expect("attached")
	restart()
	slowly.Expect(", 8192) = 8192")
	db.Close()
	m.Do("unmount")
}
