package sqlite

import (
	"fmt"
	"os/exec"
	"sync"
	"testing"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

func TestReadTransactionKeepsItsSnapshot(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		other, follower := s.follow(m, "--read-only")
		follower.Exec("begin; select * from other")
		h.SQL(s.T, m.File, "update t set n = 2")
		m.Push()
		other.Fails(1, "pull", "--timeout", "200ms")
		wantIntact(follower, sum, "300")
		follower.Exec("commit")
		follower.Await(sum, "600")
		if _, err := follower.Try("update t set n = 3"); err == nil {
			s.Error("a read-only follower took a write")
		}
	})
}

func TestExclusiveReaderHoldsPullsBack(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		other := m.OnNewClient(s.flags()...)
		reader := h.OpenSQLite(s.T, other.File, "pragma locking_mode = exclusive", "select * from other")
		h.SQL(s.T, m.File, "update t set n = 2")
		m.Push()
		other.Fails(1, "pull", "--timeout", "200ms")
		wantIntact(reader, sum, "300")
		reader.Close()
		other.Pull()
		h.WantSQL(s.T, other.File, sum, "600")
	})
}

func TestLongLivedMappedFollower(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		_, follower := s.follow(m)
		follower.Exec("pragma mmap_size = 268435456")
		db := s.connect(m, "pragma wal_autocheckpoint = 20")
		for i := 1; i <= h.Scale(12, 2000); i++ {
			db.Exec(fmt.Sprintf("update t set n = %d, pad = randomblob(%d) where id %% 7 = %d or id = 1", 1+i, 1+i*613%3000, i%7))
			if i%5 == 0 {
				db.Exec("vacuum")
			}
			follower.Await("select n from t where id = 1", fmt.Sprint(1+i))
			wantIntact(follower, sum, db.Exec(sum))
		}
	})
}

func TestTwoClientsTakeTurns(t *testing.T) {
	eachJournalMode(t, journalModes, func(s fixture) {
		first := s.database()
		mounts := []*h.Mount{first, first.OnNewClient(s.flags()...)}
		dbs := []*h.SQLite{s.connect(mounts[0]), s.connect(mounts[1])}
		for turn := range h.Scale(6, 200) {
			mine := dbs[turn%2]
			theirs := dbs[1-turn%2]
			// The two clients change different pages, so each has pages that are only in its own WAL.
			mine.Exec(fmt.Sprint("update t set n = n + 1 where (id > 150) = ", turn%2))
			want := fmt.Sprint(300 + 150*(turn+1))
			theirs.Await(sum, want)
			wantIntact(theirs, sum, want)
		}
		for _, m := range mounts {
			m.AwaitState("synced")
		}
	})
}

func TestPullDropsADeadWritersTransaction(t *testing.T) {
	eachJournalMode(t, journalModes, func(s fixture) {
		m := s.database()
		other, bystander := s.follow(m)
		s.connect(other, "pragma cache_size = 2", "begin", "update t set n = 7, pad = randomblob(2000)").Kill()
		h.SQL(s.T, m.File, "update t set n = 2 where id = 1")
		m.Push()
		other.Pull()
		wantIntact(bystander, sum, "301")
		h.WantSQL(s.T, other.File, sum+"; pragma integrity_check", "301\nok")
		h.Equal(s.T, "state", other.Status().State, "synced")
	})
}

// wantExactBytes closes the last connection. It then checks that the mount shows
// exactly the stored bytes, with no patch to SQLite's header.
func (s fixture) wantExactBytes(m *h.Mount, last *h.SQLite) {
	s.Helper()
	last.Wait() // the shell exits with 1 if any statement has failed
	exported := h.TempDir(s.T) + "/stored"
	m.Do("export", exported)
	h.AwaitFile(s.T, m.File, h.ReadFile(s.T, exported))
}

func TestFollowerSeesCommitsThatKeepTheChangeCounter(t *testing.T) {
	eachJournalMode(t, []string{"delete"}, func(s fixture) {
		m := s.database()
		other, follower := s.follow(m)
		db := s.connect(m, "pragma locking_mode = exclusive")
		for n := 2; n < 5; n++ {
			db.Exec(fmt.Sprint("update t set n = ", n))
			follower.Await(sum, fmt.Sprint(300*n))
		}
		s.wantExactBytes(other, follower)
	})
}

// After a restore, new transactions reuse values of the change counter and the schema
// cookie that the follower has already seen.
func TestFollowerSeesOldCountersWithNewContent(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		base := fmt.Sprint(m.Status().RemoteLSN)
		other, follower := s.follow(m, "--sync", "off")
		for _, name := range []string{"first", "again", "third"} {
			m.Do("restore", "--at", base)
			h.SQL(s.T, m.File, fmt.Sprintf("create table %s as select '%[1]s' as %[1]s", name))
			m.Push()
			other.Pull()
			// A stale schema would still find the table of the round before.
			if _, err := follower.Try("select * from first"); name != "first" && err == nil {
				s.Fatal("the follower keeps the schema of another history")
			}
			wantIntact(follower, "select * from "+name, name)
		}
		s.wantExactBytes(other, follower)
	})
}

func TestJournalModeSwitchesUnderAFollower(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		other, follower := s.follow(m)
		db := s.connect(m)
		for i, journal := range []string{"delete", "wal", "delete", "wal", "delete"} {
			db.Want("pragma journal_mode = "+journal, journal)
			db.Exec("insert into other values(1)")
			follower.Await("select count(*) from other", fmt.Sprint(i+1))
			wantIntact(follower, sum, "300")
		}
		// The follower's connection is still in WAL mode, and a new one must join it there.
		h.SQL(s.T, other.File, "insert into other values(1)")
		wantIntact(follower, "select count(*) from other", "6")
		db.Await("select count(*) from other", "6")
		s.wantExactBytes(other, follower)
	})
}

func TestPullKeepsUnchangedPagesCached(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		other, follower := s.follow(m, "--sync", "off")
		pages := len(h.ReadFile(s.T, other.File)) / h.Page
		h.Equal(s.T, "cached pages", h.CachedPages(s.T, other.File), pages)
		h.SQL(s.T, m.File, "create table one_page_more(x)")
		m.Push()
		other.Pull()
		follower.Want("pragma page_count", fmt.Sprint(pages+1))
		if cached := h.CachedPages(s.T, other.File); cached < pages-1 {
			s.Errorf("%d of %d pages are cached after a pull that changed one", cached, pages)
		}
	})
}

// The kernel locks a page while it is being read, and invalidation waits for that lock.
func TestPullOfAPageThatIsBeingFetched(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	m := h.NewMount(t, remote)
	h.SQL(t, m.File, "create table t as select 1 as n, randomblob(3000) from generate_series(1, 1000)")
	m.Push()
	other := m.OnNewClient("--sync", "off")
	h.SQL(t, m.File, "update t set n = 2")
	m.Push()

	stalled := make(chan struct{})
	stall := sync.OnceFunc(func() { close(stalled) })
	once := s3test.Times(1, "GET", "segments/", s3test.Stall)
	proxy.SetRule(func(r s3test.Request) s3test.Fault {
		fault := once(r)
		if fault == s3test.Stall {
			stall()
		}
		return fault
	})
	// dd takes none of SQLite's locks, so nothing blocks the pull.
	reader := h.Start(t, exec.Command("dd", "if="+other.File, "of=/dev/null", "bs=4096", "skip=700", "count=1"))
	<-stalled
	other.Pull()
	reader.Close()
	h.Mentions(t, reader.Output(), "1+0 records in")
	h.WantSQL(t, other.File, sum+"; pragma integrity_check", "2000\nok")
}
