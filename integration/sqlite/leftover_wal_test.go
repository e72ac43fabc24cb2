package sqlite

import (
	"bytes"
	"errors"
	"os"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

func TestWriteAfterAKilledWritersIndexIsDeleted(t *testing.T) {
	lists := [][]string{{"exclusive", "normal"}, {"off", "full"}, {"close", "kill"}}
	eachVariant(t, walOnly, lists, func(s fixture, choices []string) {
		m := s.database()
		s.connect(m, "update t set n = 2").Kill()
		m.Push()
		h.Must(s.T, os.Remove(m.File+"-shm"))
		db := h.OpenSQLite(s.T, m.File, "pragma locking_mode = "+choices[0], "pragma synchronous = "+choices[1],
			"update t set n = n + 1 where id = 1")
		if choices[2] == "close" {
			db.Close()
		} else {
			db.Kill()
		}
		s.wantHistory(m, 300, 600, 601)
		h.WantSQL(s.T, m.File, audit, auditResult(601))
	})
}

// textShadowedByWAL stores text in the main file, and then changes its page in the WAL
// only. It returns the connection, and the text's offset in the main file.
func (s fixture) textShadowedByWAL(m *h.Mount, text string) (*h.SQLite, int64) {
	s.Helper()
	h.SQL(s.T, m.File, "insert into other values('"+text+"')")
	offset := bytes.Index(h.ReadFile(s.T, m.File), []byte(text))
	return s.connect(m, "begin; insert into other values(1); update t set n = 2; commit"), int64(offset)
}

func TestPatchUnderAKilledWritersWALIsRefused(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		const first, patched = "the first text", "the other text"
		m := s.database()
		db, offset := s.textShadowedByWAL(m, first)
		db.Kill()
		err := h.TryWriteAt(s.T, m.File, offset, []byte(patched))
		if err == nil {
			s.Fatal("a write beneath the WAL succeeded")
		}
		h.Mentions(s.T, err.Error(), "busy")

		h.Must(s.T, os.Remove(m.File+"-wal"))
		h.WriteAt(s.T, m.File, offset, []byte(patched))
		s.wantHistory(m, 300, 600)
		h.WantSQL(s.T, s.exportRemote(m), "select x from other limit 1", patched)
	})
}

func TestLiveWALGuardsItsFiles(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		db, offset := s.textShadowedByWAL(m, "the first text")
		err := h.TryWriteAt(s.T, m.File, offset, []byte("the other text"))
		if err == nil {
			s.Fatal("a write beneath the WAL succeeded")
		}
		h.Mentions(s.T, err.Error(), "busy")
		for action, err := range map[string]error{
			"truncating the file": os.Truncate(m.File, h.Page),
			"deleting the WAL":    os.Remove(m.File + "-wal"),
			"deleting its index":  os.Remove(m.File + "-shm"),
		} {
			if !errors.Is(err, syscall.EBUSY) {
				s.Errorf("%s: got %v, want EBUSY", action, err)
			}
		}
		db.Exec("update t set n = 3")
		s.wantHistory(m, 300, 600, 900)
		db.Close()
		h.WantSQL(s.T, m.File, "select x from other limit 1", "the first text")
	})
}
