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

func TestCheckpointsMakeNoCommit(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		_, follower := s.follow(m)
		db := s.connect(m, "pragma wal_autocheckpoint = 0")
		for i, kind := range []string{"passive", "full", "restart", "truncate"} {
			db.Exec("update t set n = n + 1")
			follower.Await(sum, fmt.Sprint(300*(i+2)))
			h.Equal(s.T, "commits for a checkpoint", m.Commits(func() { db.Exec("pragma wal_checkpoint(" + kind + ")") }), 0)
		}
		wantSound(db, sum, "1500")
	})
}

func TestMainFileDoesNotRunAheadOfCheckpoints(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		db := s.connect(m, "pragma wal_autocheckpoint = 0")
		oldest := s.connect(m, "begin", "select * from other")
		db.Exec("update t set n = 2 where id <= 150")
		older := s.connect(m, "begin", "select * from other")
		db.Exec("update t set n = 5; insert into t select id + 300, 0, pad from t")
		m.Push()

		h.DropCache(s.T, m.File)
		wantSound(oldest, sum, "300")
		oldest.Exec("commit")
		db.Exec("pragma wal_checkpoint(passive)")
		m.Push()
		h.DropCache(s.T, m.File)
		wantSound(older, sum, "450")
		s.wantFresh(m, sum, "1500")
	})
}

func TestFramesRewrittenBeforeTheirCommit(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		db := s.connect(m, "pragma cache_size = 2", "pragma wal_autocheckpoint = 0")
		// Each status makes the daemon look at the frames so far.
		for _, sql := range []string{
			"begin", "update t set n = 9", "rollback",
			"begin", "update t set n = 2", "update t set n = 3",
			"savepoint s", "update t set n = 8", "rollback to s", "update t set n = n + 1",
		} {
			h.Equal(s.T, "commits at "+sql, m.Commits(func() { db.Exec(sql) }), 0)
		}
		h.Equal(s.T, "commits", m.Commits(func() { db.Exec("commit") }), 1)
		s.wantFresh(m, sum, "1200")
	})
}

// Each connection counts its own checkpoints, and puts that count in the header.
func TestHeaderRewrittenWithTheSameSalt(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		const restart = "update t set n = n + 1; pragma wal_checkpoint(truncate)"
		db := s.connect(m, restart)
		s.connect(m, restart, restart, "pragma cache_size = 2", "begin", "update t set n = 9", "rollback")
		m.Push()
		db.Exec("update t set n = n + 1")
		s.wantFresh(m, sum, "1500")
	})
}

// With no -shm and no sync, the WAL restarts unannounced, also during a look.
func TestRestartsUnderALookLoseNothing(t *testing.T) {
	t.Parallel()
	s := setting{t, "wal", true}
	m := s.empty()
	var updates strings.Builder
	for id := range 3000 {
		fmt.Fprintf(&updates, "update t set n = 1 where id = %d;\n", id)
	}
	h.OpenSQLite(t, m.File, "pragma locking_mode = exclusive; pragma page_size = 4096", s.pragma(),
		"pragma synchronous = off; pragma wal_autocheckpoint = 1",
		"create table t(id integer primary key, n, pad)",
		"insert into t select value, 0, zeroblob(3000) from generate_series(0, 2999)", updates.String())
	s.wantFresh(m, sum, "3000")
}

// strikeUnpublished leaves a synced commit frame, with n = 7, that -shm does not cover.
func (s setting) strikeUnpublished(m *h.Mount, fault string) *h.SQLite {
	s.Helper()
	// The first write gives the WAL its header, which has a sync of its own.
	return s.strike(m, fault, "insert into other values(1)", "update t set n = 7 where id <= 10")
}

func TestUnpublishedCommitIsRewound(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		for _, fault := range []string{"kill-after-wal-sync", "fail-after-wal-sync"} {
			m := s.database()
			other, follower := s.follow(m)
			total := 300
			for _, ending := range []string{"overwrite", "pull", "close"} {
				survivor := s.connect(m)
				writer := s.strikeUnpublished(m, fault)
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
				wantSound(survivor, sum, fmt.Sprint(total))
				writer.Kill()
				survivor.Close()
				m.Push()
				other.Pull()
				wantSound(follower, sum, fmt.Sprint(total))
				m.Crash()
				h.WantSQL(s.T, m.File, sum, fmt.Sprint(total))
			}
		}
	})
}

// With no connection left, the next one rebuilds -shm from the frames and finds the commit.
func TestUnpublishedCommitIsRecovered(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		s.strikeUnpublished(m, "kill-after-wal-sync")
		m.Push()
		s.connect(m).Want(sum, "360")
		s.wantFresh(m, sum, "360")
	})
}

// The commit waits out the remote's patience, so one setting has to do.
func TestCommitThatFailedInAnOutageIsRewound(t *testing.T) {
	t.Parallel()
	s := setting{t, "wal", true}
	m := s.database("--durability", "remote")
	db := s.connect(m, "pragma synchronous = full", "update t set n = 2")
	m.Remote.Stop()
	s.wantRefused(db, "update t set n = 3")
	m.Remote.Restart()
	s.wantPushed(m, 600)
	m.AwaitState("synced")
	wantSound(db, sum, "600")
}

func TestWALThatAMountLeftIsNotSynced(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m, disk := s.onSmallDisk(100 * h.MiB)
		db := s.connect(m, "pragma synchronous = normal", "update t set n = 2")
		m.Push()
		// This leaves room for the WAL, and none that the log may use.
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
	eachSetting(t, walOnly, func(s setting) {
		m := s.database("--durability", "remote")
		survivor := s.connect(m)
		s.strikeUnpublished(m, "kill-after-wal-sync")
		s.wantPushed(m, 300)
		h.WantSQL(s.T, m.Other("--at", fmt.Sprint(m.Status().RemoteLSN-1)).File, sum, "360")
		survivor.Exec("update t set n = 2 where id = 300")
		wantSound(survivor, sum, "301")
		s.wantFresh(m, sum, "301")

		// Here the WAL starts over, and no frame takes the dropped one's place.
		s.strikeUnpublished(m, "kill-after-wal-sync")
		survivor.Exec("pragma wal_checkpoint(restart); update t set n = 3 where id = 300")
		h.DropCache(s.T, m.File)
		wantSound(survivor, sum, "302")
		s.wantFresh(m, sum, "302")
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
	eachSetting(t, walOnly, func(s setting) {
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
		s.wantFresh(m, "select count(*) from other", fmt.Sprint(50+orphans))
	})
}

func TestForeignLeftoverWALIsMovedAside(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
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

// blankingTransaction adds 300 to the sum. Before 3.50.2, SQLite commits it
// with frames that have neither salt nor checksum: the first few, or with a
// small change all of them.
func blankingTransaction(change string) string {
	return `pragma cache_size = 2; begin; savepoint s;
		insert into other select pad from t; update other set x = randomblob(900) where rowid > 150; rollback to s;
		` + change + `; commit`
}

var blankingChanges = []string{"update t set n = n + 1", "update t set n = n + 300 where id = 1"}

func TestFramesWithoutChecksums(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		_, follower := s.follow(m)
		total := 300
		for _, change := range blankingChanges {
			for _, ending := range []func(*h.SQLite){(*h.SQLite).Close, (*h.SQLite).Kill} {
				db := s.connect(m, blankingTransaction(change), "update t set n = n + 1 where id = 300")
				total += 301
				follower.Await(sum, fmt.Sprint(total))
				ending(db)
				h.WantSQL(s.T, m.File, "update t set n = n + 1 where id = 200; "+sum, fmt.Sprint(total+1))
				total++
				s.wantFresh(m, sum, fmt.Sprint(total))
			}
		}
	})
}

func TestFramesWithoutChecksumsOrIndex(t *testing.T) {
	eachSetting(t, walOnly, func(s setting) {
		m := s.database()
		total := 300
		for _, change := range blankingChanges {
			db := h.OpenSQLite(s.T, m.File, "pragma locking_mode = exclusive", "pragma synchronous = off",
				"update t set n = n + 1", blankingTransaction(change),
				"pragma wal_checkpoint", "update t set n = n + 1 where id = 300")
			total += 601
			s.wantFresh(m, sum, fmt.Sprint(total))
			db.Close()
			h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", fmt.Sprint(total, "\nok"))
		}
	})
}

func TestUnmountWaitsWhileTheWALIsWarmed(t *testing.T) {
	t.Parallel()
	s := setting{t, "wal", false}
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
