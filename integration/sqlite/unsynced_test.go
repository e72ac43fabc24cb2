package sqlite

import (
	"os"
	"testing"

	h "graft/integration/harness"
)

func TestBulkLoadWithWALModeSwitchedOff(t *testing.T) {
	eachVariant(t, walOnly, [][]string{{"off", "memory"}}, func(s fixture, choices []string) {
		m := s.database()
		h.SQL(s.T, m.File, "pragma synchronous = off", "pragma journal_mode = "+choices[0], "update t set n = 2", s.pragma())
		s.wantHistory(m, 300, 600)
		h.SQL(s.T, m.File, "update t set n = 3")
		s.wantHistory(m, 300, 600, 900)
	})
}

// The unsynced transaction before it has changed the first page.
func TestHalfATransactionAfterAnUnsyncedOneIsHeldBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		bound := s.bind(m)
		h.OpenSQLite(s.T, bound, "pragma synchronous = off", "update t set n = 2", spill).Kill()
		awaitHeldBack(m)
		h.WantSQL(s.T, s.exportRemote(m), audit, auditResult(300))
		h.WantSQL(s.T, bound, audit, auditResult(600))
		s.wantHistory(m, 300, 600)
	})
}

func TestDatabaseIsReadOnAFullDisk(t *testing.T) {
	eachVariant(t, deleteAndWAL, nil, func(s fixture, _ []string) {
		m, disk := s.onSmallDisk(400*h.MiB, "--sync", "off")
		db := s.connect(m, sum, "pragma cache_size = 10")
		ballast := h.FillDisk(s.T, disk, 25_000_000)

		s.wantRefused(db, "insert into other select randomblob(100000) from generate_series(1, 1000)")
		wantIntact(db, sum, "300")
		db.Wait()
		h.WantSQL(s.T, m.File, audit, auditResult(300))

		h.Must(s.T, os.Remove(ballast))
		h.SQL(s.T, m.File, "update t set n = 2")
		s.wantHistory(m, 300, 600)
	})
}
