package sqlite

import (
	"testing"

	h "graft/integration/harness"
)

// bind shows the mount's file alone at another path, as a container's volume
// does. SQLite then keeps its journals beside that path.
func (s fixture) bind(m *h.Mount) string {
	s.Helper()
	path := h.EmptyFile(s.T)
	h.Exec(s.T, "mount", "--bind", m.File, path)
	return path
}

func TestHalfATransactionWithAnOutsideJournalIsHeldBack(t *testing.T) {
	lists := [][]string{{"stay", "remount", "crash"}, {"recover", "replace"}}
	eachVariant(t, []string{"delete", "persist"}, lists, func(s fixture, choices []string) {
		m := s.database()
		bound := s.bind(m)
		s.killWriterMidTransaction(bound, "2")
		awaitHeldBack(m)
		if choices[0] != "stay" {
			h.Exec(s.T, "umount", bound)
			if choices[0] == "crash" {
				m.Crash()
			} else {
				m.Remount()
			}
			h.Exec(s.T, "mount", "--bind", m.File, bound)
			awaitHeldBack(m)
		}
		h.Mentions(s.T, m.Client.Run("push", m.Volume).Stderr, "half a transaction")
		h.WantSQL(s.T, s.exportRemote(m), audit, auditResult(600))

		if choices[1] == "recover" {
			h.WantSQL(s.T, bound, audit, auditResult(600))
			s.wantHistory(m, 300, 600)
		} else {
			s.copyIn(m, "cp", s.plainDatabase(7))
			s.wantHistory(m, 300, 600, 2100)
		}
		h.Equal(s.T, "warnings", len(m.AwaitState("synced").Warnings), 0)
	})
}

func TestSyncPublishesAFileThatWasHeldBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		s.killWriterMidTransaction(s.bind(m), "2")
		awaitHeldBack(m)
		h.Exec(s.T, "sync", m.File)
		m.Push()
		h.WantFile(s.T, s.exportRemote(m), h.ReadFile(s.T, m.File))
	})
}

func TestOutsideWALGetsAWarning(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		db := h.OpenSQLite(s.T, s.bind(m), "update t set n = 2")
		m.Client.Await(m.Volume, "warning of a WAL", func(status h.Status) bool { return status.Warns("WAL") })
		db.Close()
		s.wantHistory(m, 300, 600)
		h.Equal(s.T, "warnings", len(m.AwaitState("synced").Warnings), 0)
	})
}

func TestOutsideWALOfAKilledWriterGetsAWarning(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		bound := s.bind(m)
		h.OpenSQLite(s.T, bound, "update t set n = 2").Kill()
		if status := m.Status(); status.State != "ahead" || !status.Warns("WAL") {
			s.Fatalf("the WAL has a commit that the volume lacks: %+v", status)
		}
		h.WantSQL(s.T, bound, audit, auditResult(600))
		s.wantHistory(m, 300, 600)
		h.Equal(s.T, "warnings", len(m.AwaitState("synced").Warnings), 0)
	})
}

func TestUnusedConnectionGetsNoWarning(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		unused := h.OpenSQLite(s.T, m.File, "select 1")
		h.Equal(s.T, "warnings while it is open", len(m.Status().Warnings), 0)
		unused.Kill()
		h.Equal(s.T, "warnings after its death", len(m.Status().Warnings), 0)
	})
}
