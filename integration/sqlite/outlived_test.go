package sqlite

import (
	"testing"

	h "graft/integration/harness"
)

// connectionThat returns a connection that has done what past names. The database's sum stays 300.
func (s fixture) connectionThat(m *h.Mount, past string) *h.SQLite {
	s.Helper()
	const write = "insert into other values(1)"
	switch past {
	case "unused":
		db := h.OpenSQLite(s.T, m.File, "select 1")
		h.SQL(s.T, m.File, audit) // leaves the old mount's pages in the kernel
		return db
	case "exclusive":
		db := h.OpenSQLite(s.T, m.File, "pragma locking_mode = exclusive")
		h.SQL(s.T, m.File, audit)
		return db
	case "locked-out":
		other := s.connect(m, "begin exclusive")
		db := h.OpenSQLite(s.T, m.File, ".timeout 0", "pragma locking_mode = exclusive")
		s.wantRefused(db, sum)
		other.Kill()
		h.Exec(s.T, "cat", m.File)
		return db
	case "wrote":
		return s.connect(m, write, sum)
	case "checkpointed":
		return s.connect(m, write, "pragma wal_checkpoint", sum)
	case "reading":
		return s.connect(m, "begin", sum)
	default:
		return s.connect(m, spill)
	}
}

// misbehave has a connection of an earlier mount do one more thing, and end.
func (s fixture) misbehave(old *h.SQLite, action string) {
	s.Helper()
	old.Exec(".timeout 0")
	switch action {
	case "write":
		// The first commit ends a transaction that is open, and the update then has one of its own.
		_, _ = old.Try("commit")
		_, _ = old.Try("rollback")
		s.wantRefused(old, "update t set n = 1000 where id = 1")
	case "switch":
		_, _ = old.Try("rollback")
		for _, mode := range []string{"truncate", "delete", "wal"} {
			_, _ = old.Try("pragma journal_mode = " + mode)
		}
	case "checkpoint":
		_, _ = old.Try("rollback")
		_, _ = old.Try("pragma wal_checkpoint(truncate)")
	}
	old.Wait()
}

func TestConnectionThatOutlivesItsMountHarmsNothing(t *testing.T) {
	lists := [][]string{
		h.WaysToEndAMount,
		{"unused", "wrote", "checkpointed", "reading", "writing"},
		{"write", "close", "switch", "checkpoint"},
		{"idle", "spilled"},
	}
	eachVariant(t, journalModes, lists, func(s fixture, choices []string) {
		s.outlive(choices[0], choices[1], choices[2], choices[3] == "spilled")
	})
}

// These cases arise when Graft is upgraded while an app keeps its connections open.
func TestAppThatOutlivesItsMount(t *testing.T) {
	lists := [][]string{h.WaysToEndAMount, {"unused", "wrote", "checkpointed"}}
	eachVariant(t, deleteAndWAL, lists, func(s fixture, choices []string) {
		s.outlive(choices[0], choices[1], "write", false)
		s.outlive(choices[0], choices[1], "close", false)
	})
}

func (s fixture) outlive(ending, past, action string, spilled bool) {
	m := s.database()
	old := s.connectionThat(m, past)
	s.length(m.File) // leaves the file's attributes in the kernel
	m.End(ending)
	m.MountAgain()

	db := s.connect(m, "pragma synchronous = full", "update t set n = 2")
	if past == "unused" || past == "exclusive" {
		db.Exec("pragma wal_checkpoint(truncate)")
	}
	if spilled {
		db.Exec(spill)
	}
	s.misbehave(old, action)
	if !spilled {
		db.Exec(spill)
	}
	db.Exec("commit")
	wantIntact(db, sum, "900")
	db.Exec(spill)
	db.Kill()
	s.wantHistory(m, 300, 600, 900)
	h.WantSQL(s.T, m.File, audit, auditResult(900))
}

// In exclusive mode a connection needs no -shm, so it opens nothing but the WAL.
func TestUnusedExclusiveConnectionOutlivesItsMount(t *testing.T) {
	eachVariant(t, walOnly, [][]string{h.WaysToEndAMount, {"exclusive", "locked-out"}}, func(s fixture, choices []string) {
		s.outlive(choices[0], choices[1], "write", false)
	})
}

// Leaving WAL mode deletes the WAL by its path.
func TestOutlivedConnectionDeletesNoWALThatWasCopiedIn(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		old := s.connect(m)
		m.End("stop")
		m.MountAgain()
		snapshot := s.plainDatabase(4)
		s.killWriterMidTransaction(snapshot, "5")
		s.copyIn(m, "cp", snapshot+"-wal")
		s.copyIn(m, "cp", snapshot)
		_, _ = old.Try("pragma journal_mode = delete") // it may get any answer
		h.WantSQL(s.T, m.File, audit, auditResult(1500))
	})
}
