package sqlite

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

var syncCall = regexp.MustCompile(`(?m)^\d+ +(fsync|fdatasync|syncfs|sync|msync)\(`)

// diskSyncs returns how many syncs the daemon made during work.
func diskSyncs(t *testing.T, c *h.Client, work func()) int {
	trace := h.TempDir(t) + "/trace"
	strace := h.Start(t, exec.Command("strace", "-f", "-o", trace, "-e", "trace=fsync,fdatasync,syncfs,sync,msync",
		"-p", fmt.Sprint(c.DaemonPID())))
	strace.Expect("attached")
	work()
	strace.Signal(os.Interrupt)
	strace.Wait()
	return len(syncCall.FindAll(h.ReadFile(t, trace), -1))
}

func TestOneCommitAndOneSyncATransaction(t *testing.T) {
	eachJournalMode(t, journalModes, func(s fixture) {
		const transactions, spare = 20, 3 // a few syncs may go to making a file
		m := s.database("--sync", "off")
		for _, locking := range []string{"normal", "exclusive"} {
			db := h.OpenSQLite(s.T, m.File, "pragma locking_mode = "+locking, s.pragma(), "update t set n = n + 1 where id = 1")
			for _, synchronous := range []string{"full", "normal", "off"} {
				db.Exec("pragma synchronous = " + synchronous)
				var syncs int
				commits := m.Commits(func() {
					syncs = diskSyncs(s.T, m.Client, func() {
						db.Exec(strings.Repeat("update t set n = n + 1 where id in (1, 200);", transactions))
					})
				})
				want := transactions
				if synchronous == "off" || synchronous == "normal" && s.journal == "wal" {
					want = 0
				}
				if commits != transactions || syncs < want || syncs > want+spare {
					s.Errorf("locking %s, synchronous %s: %d transactions made %d commits and %d syncs, want %d syncs",
						locking, synchronous, transactions, commits, syncs, want)
				}
			}
			h.Equal(s.T, "commits for a read, a rollback and the close", m.Commits(func() {
				db.Exec(sum + "; pragma cache_size = 2; begin; update t set n = 0; rollback")
				db.Close()
			}), 0)
		}
	})
}

func TestFirstTransactionOfANewDatabase(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.empty()
		_, follower := s.follow(m)
		const create = "create table t as select 1 as n, randomblob(900) from generate_series(1, 300)"
		h.OpenSQLite(s.T, m.File, "pragma cache_size = 2", "begin", create).Kill()
		h.WantFile(s.T, m.FileOnNewClient(), nil)

		h.OpenSQLite(s.T, m.File, s.pragma(), create)
		follower.Await("select count(*) from sqlite_schema", "1")
		wantIntact(follower, sum, "300")
	})
}

func TestKilledWriterAfterASpill(t *testing.T) {
	eachJournalMode(t, journalModes, func(s fixture) {
		m := s.database()
		_, follower := s.follow(m)
		for _, then := range []func(){func() {}, m.Remount, m.Crash} {
			h.Equal(s.T, "commits", m.Commits(func() {
				s.connect(m, "pragma cache_size = 2", "begin", "update t set n = 7, pad = randomblob(2000)").Kill()
				s.wantOnNewClient(m, sum, "300")
				then()
				h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", "300\nok")
			}), 0)
		}
		h.SQL(s.T, m.File, "update t set n = 2 where id = 1")
		follower.Await(sum, "301")
		wantIntact(follower, sum, "301")
	})
}

func TestBackupReplacesAKilledWritersDatabase(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		backup := h.TempDir(s.T) + "/backup"
		h.Exec(s.T, "cp", m.File, backup)
		for i, replace := range []string{`cp "$1" "$2"`, `rm "$2" && cp "$1" "$2"`, `cp "$1" "$2.new" && mv "$2.new" "$2"`} {
			h.SQL(s.T, backup, "update t set n = n + 1")
			s.connect(m, "pragma cache_size = 2", "begin", "update t set n = 7, pad = randomblob(2000)").Kill()
			h.Sh(s.T, replace, backup, m.File)
			want := fmt.Sprint(300 * (i + 2))
			s.wantOnNewClient(m, sum, want)
			h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", want+"\nok")
		}
	})
}

func TestMountDeletesScratchFiles(t *testing.T) {
	eachJournalMode(t, []string{"persist", "wal"}, func(s fixture) {
		m := s.database()
		s.connect(m, "update t set n = 2").Kill()
		if h.Exec(s.T, "ls", m.Path) == "data" {
			s.Fatal("SQLite left no scratch file")
		}
		m.Remount()
		h.Equal(s.T, "names", h.Exec(s.T, "ls", m.Path), "data")
		h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", "600\nok")
	})
}

// VACUUM truncates the file only after its commit point.
func TestVacuumIsOneCommitAndShrinksFollowers(t *testing.T) {
	eachJournalMode(t, journalModes, func(s fixture) {
		m := s.database()
		db := s.connect(m, "create table big as select randomblob(3000) from generate_series(1, 700)")
		m.Push()
		other, follower := s.follow(m)
		follower.Exec("pragma mmap_size = 268435456")
		wantIntact(follower, "select count(*) from big", "700")
		before := other.Status().SizeBytes

		db.Exec("drop table big")
		h.Equal(s.T, "commits", m.Commits(func() { db.Exec("vacuum; pragma wal_checkpoint(truncate)") }), 1)
		pages := db.Exec("pragma page_count")
		follower.Await("pragma page_count", pages)
		wantIntact(follower, sum, "300")
		size := other.Status().SizeBytes
		if fmt.Sprint(size/h.Page) != pages || size > before/5 || len(h.ReadFile(s.T, other.File)) != int(size) {
			s.Errorf("the follower went from %d bytes to %d, want %s pages", before, size, pages)
		}
	})
}

func TestVacuumChangesThePageSize(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		_, follower := s.follow(m)
		for _, size := range []string{"512", "65536", "4096"} {
			h.SQL(s.T, m.File, "pragma page_size = "+size, "vacuum")
			follower.Await(sum+"; pragma page_size", "300\n"+size)
			wantIntact(follower, sum, "300")
		}
	})
}

func TestBackupToAndFrom(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		_, follower := s.follow(m, "--read-only")
		backup := h.TempDir(s.T) + "/backup"
		follower.Exec(".backup " + backup)
		h.SQL(s.T, backup, "update t set n = 3")
		db := s.connect(m)
		h.Equal(s.T, "commits", m.Commits(func() { db.Exec(".restore " + backup) }), 1)
		follower.Await(sum, "900")
		wantIntact(follower, sum, "900")
	})
}

func TestTransactionAcrossTwoVolumes(t *testing.T) {
	eachJournalMode(t, rollbackModes, func(s fixture) {
		one := s.database()
		two := s.database()
		db := s.connect(one, "attach '"+two.File+"' as two", s.pragma())
		h.Equal(s.T, "commits", two.Commits(func() {
			db.Exec("begin; update main.t set n = 2; update two.t set n = 3; commit")
		}), 1)
		s.wantOnNewClient(one, sum, "600")
		s.wantOnNewClient(two, sum, "900")
	})
}

// Removing the super-journal is the commit point of such a transaction.
func TestJournalWithoutItsSuperJournalIsCommitted(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		one := s.database()
		two := s.database()
		s.injectFault(one, "kill-before-journal-unlink", "attach '"+two.File+"' as two",
			"begin; update main.t set n = 2; update two.t set n = 3; commit")
		s.wantOnNewClient(one, sum, "600")
		two.Remount()
		h.WantSQL(s.T, two.File, sum, "900")
	})
}

// The main file is synced by then, but SQLite will roll the transaction back.
func TestWriterKilledJustBeforeItsCommitPoint(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		s.injectFault(m, "kill-before-journal-unlink", sum, "update t set n = 2")
		s.wantOnNewClient(m, sum, "300")
		h.WantSQL(s.T, m.File, sum, "300")
		s.wantOnNewClient(m, sum, "300")
	})
}

func TestRemoteDurability(t *testing.T) {
	eachJournalMode(t, journalModes, func(s fixture) {
		m := s.database("--durability", "remote", "--push-interval", "1h")
		other, follower := s.follow(m, "--sync", "off")
		db := s.connect(m, "pragma synchronous = full")
		for n := 2; n < 6; n++ {
			db.Exec(fmt.Sprint("update t set n = ", n))
			other.Pull()
			follower.Want(sum, fmt.Sprint(300*n))
		}
	})
}

func TestImportedDatabasesTakeWrites(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	c := h.NewClient(t, remote)
	other := h.NewClient(t, remote)
	for i, size := range []int{512, 1024, 2048, 4096, 8192, 16384, 32768, 65536} {
		name := fmt.Sprint("v", size)
		source := h.TempDir(t) + "/source"
		h.SQL(t, source, fmt.Sprint("pragma page_size = ", size), "pragma journal_mode = "+deleteAndWAL[i%2],
			"create table t as select 1 as n, randomblob(333) from generate_series(1, 100)")
		c.OK("import", "--create", name, source)
		h.WantSQL(t, c.Mount(name), "pragma integrity_check; insert into t select * from t", "ok")
		c.OK("push", name)
		h.WantSQL(t, other.Mount(name), sum+"; pragma integrity_check", "200\nok")
	}
}

// awaitWritesRefused waits until the mount refuses writes to the file because of a
// killed writer's journal. The kernel releases that writer's handles only some time
// after its death.
func (s fixture) awaitWritesRefused(m *h.Mount) {
	s.Helper()
	h.Eventually(s.T, func() error {
		f, err := os.OpenFile(m.File, os.O_WRONLY, 0)
		h.Must(s.T, err)
		defer f.Close()
		if _, err = f.WriteAt([]byte("S"), 0); !errors.Is(err, syscall.EBUSY) {
			return fmt.Errorf("a write that no fsync could commit is not refused with EBUSY: %w", err)
		}
		return nil
	})
}

func TestKilledWritersJournalGuardsTheFileUntilItIsDeleted(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		s.injectFault(m, "kill-before-journal-unlink", sum, "update t set n = 2")
		s.awaitWritesRefused(m)
		h.Equal(s.T, "commits", m.Commits(func() { h.Must(s.T, os.Remove(m.File+"-journal")) }), 0)
		h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", "300\nok")
		s.wantOnNewClient(m, sum, "300")
	})
}

func TestKilledWriterKeepsWhatWasWrittenWithoutAJournal(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		s.connect(m, "pragma journal_mode = off; pragma synchronous = off", "update t set n = 2",
			s.pragma(), "pragma cache_size = 2", "begin", "update t set n = 7, pad = randomblob(2000)").Kill()
		m.Remount()
		h.WantSQL(s.T, m.File, sum+"; pragma integrity_check", "600\nok")
	})
}

func TestKilledWritersJournalIsDeletedBesideAnotherConnection(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		bystander := s.connect(m)
		s.connect(m, "pragma cache_size = 2", "begin", "update t set n = 7, pad = randomblob(2000)").Kill()
		s.awaitWritesRefused(m)
		h.Equal(s.T, "commits", m.Commits(func() { h.Must(s.T, os.Remove(m.File+"-journal")) }), 0)
		wantIntact(bystander, sum, "300")
		s.wantOnNewClient(m, sum, "300")
	})
}
