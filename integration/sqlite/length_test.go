package sqlite

import (
	"os"
	"testing"

	h "graft/integration/harness"
)

func (s fixture) length(file string) int64 {
	s.Helper()
	info, err := os.Stat(file)
	h.Must(s.T, err)
	return info.Size()
}

func TestPreallocatedFileHasThePlainFilesLength(t *testing.T) {
	lists := [][]string{{"65536", "1048576"}, {"normal", "exclusive"}}
	eachVariant(t, journalModes, lists, func(s fixture, choices []string) {
		m := s.empty()
		plain := h.TempDir(s.T) + "/plain"
		db := h.OpenSQLite(s.T, m.File)
		twin := h.OpenSQLite(s.T, plain)
		for _, sql := range []string{
			".filectrl chunk_size " + choices[0], "pragma locking_mode = " + choices[1], s.pragma(),
			"pragma mmap_size = 268435456", "create table t(id integer primary key, n, pad)",
			grow, "pragma wal_checkpoint", grow, grow, spill, grow, "rollback", "pragma wal_checkpoint",
			"delete from t where id > 50", "vacuum", "pragma wal_checkpoint(truncate)", grow,
		} {
			db.Exec(sql)
			twin.Exec(sql)
			m.Push()
			h.Equal(s.T, "length after "+sql, s.length(m.File), s.length(plain))
		}
		s.wantPushed(m, 150)
	})
}

// SQLite maps what it has preallocated, and dies if a page of that lies beyond the file's end.
func TestRestoreIntoAPreallocatedMapping(t *testing.T) {
	eachVariant(t, deleteAndWAL, nil, func(s fixture, _ []string) {
		m := s.empty()
		const chunks = ".filectrl chunk_size 1048576"
		preallocated := h.TempDir(s.T) + "/data"
		h.SQL(s.T, preallocated, chunks, s.pragma(), "create table small(x)")
		s.copyIn(m, "cp", preallocated)
		db := h.OpenSQLite(s.T, m.File, chunks, "pragma locking_mode = exclusive", "pragma mmap_size = 268435456",
			"select * from small", "insert into small values(1)")
		h.Equal(s.T, "the length under the mapping", s.length(m.File), h.MiB)
		db.Exec(".restore " + s.plainDatabase(2))
		wantIntact(db, sum, "600")
		db.Close()
		s.wantPushed(m, 600)
	})
}
