package sqlite

import (
	"os"
	"testing"

	h "graft/integration/harness"
)

func TestRollbackAcrossDatabasesMakesNoCommit(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		h.SQL(s.T, m.File, "delete from t where id > 200") // the next transaction reuses free pages, which SQLite does not journal
		db := s.connect(m, "attach '"+s.plainDatabase(1)+"' as two", "begin",
			"insert into t select id + 1000, n, pad from t where id < 50", "update two.t set n = 2")
		h.Equal(s.T, "commits", m.Commits(func() {
			s.dieAtCall(db, "unlink", "1", "commit")
			h.WantSQL(s.T, m.File, audit, auditResult(200))
		}), 0)
	})
}

// onSmallDisk is [fixture.database] on a client that has a disk of its own.
func (s fixture) onSmallDisk(size int64, flags ...string) (m *h.Mount, disk string) {
	s.Helper()
	first := s.database()
	disk = h.SmallDisk(s.T, size)
	c := h.NewClient(s.T, first.Remote)
	c.DataDir = disk + "/graft"
	return c.NewMount(first.Remote, first.Volume, h.TempDir(s.T), s.flags(flags...)...), disk
}

// failOnFullDisk fills the disk while a transaction has spilled, and then runs the
// statement, which must fail. Removing the ballast file makes room again.
func (s fixture) failOnFullDisk(synchronous, statement string) (m *h.Mount, db *h.SQLite, ballast string) {
	s.Helper()
	m, disk := s.onSmallDisk(100 * h.MiB)
	db = s.connect(m, "pragma synchronous = "+synchronous, "insert into other select randomblob(900) from generate_series(1, 8000)",
		"pragma cache_size = 2; begin; update t set n = 2; update other set x = randomblob(900) where rowid < 6000")
	ballast = h.FillDisk(s.T, disk, 0)
	s.wantRefused(db, statement)
	_, _ = db.Try("rollback") // SQLite may have done that by itself
	return m, db, ballast
}

// One of these fills the database first, and the other the journal.
var overflows = map[string]string{
	"insert": "insert into other select randomblob(4000) from generate_series(1, 20000)",
	"update": "update other set x = randomblob(900) where rowid >= 6000",
}

func TestRollbackNeedsNoRoomOnTheDisk(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{{"insert", "update"}}, func(s fixture, choices []string) {
		m, db, ballast := s.failOnFullDisk("full", overflows[choices[0]])
		wantIntact(db, sum, "300")
		h.Must(s.T, os.Remove(ballast))
		db.Exec("update t set n = 3")
		s.wantHistory(m, 300, 900)
	})
}

// SQLite may close the journal after an error, and leave the rollback to the next reader.
func TestJournalIsDeletedAfterItsWriterGaveUp(t *testing.T) {
	eachVariant(t, []string{"delete"}, [][]string{{"insert", "update"}}, func(s fixture, choices []string) {
		m, _, ballast := s.failOnFullDisk("off", overflows[choices[0]])
		h.Must(s.T, os.Remove(ballast))
		h.Sh(s.T, `rm -f "$1"`, m.File+"-journal")
		s.wantHistory(m, 300)
	})
}
