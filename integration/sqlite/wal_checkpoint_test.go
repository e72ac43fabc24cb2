package sqlite

import (
	"fmt"
	"os/exec"
	"testing"

	h "graft/integration/harness"
)

// grow adds 100 rows, which adds 100 to the sum.
const grow = "insert into t(n, pad) select 1, randomblob(900) from generate_series(1, 100)"

// With a chunk size, a WAL checkpoint first extends the file with writes that are not whole pages.
func TestWALCheckpointWithAChunkSize(t *testing.T) {
	lists := [][]string{{"5000", "65536", "1048576"}, {"passive", "full", "truncate"}, {"normal", "off"}}
	eachVariant(t, walOnly, lists, func(s fixture, choices []string) {
		m := s.database()
		db := s.connect(m, ".timeout 0", ".filectrl chunk_size "+choices[0],
			"pragma synchronous = "+choices[2], "pragma wal_autocheckpoint = 0", grow)
		reader := s.connect(m, "begin", sum)
		db.Exec(grow)
		db.Exec("create table late(x)")
		db.Exec("pragma wal_checkpoint(" + choices[1] + ")")
		wantIntact(reader, sum, "400")
		s.wantPushed(m, 500)
		reader.Exec("commit")
		db.Exec(grow)
		db.Kill()
		reader.Kill()
		s.wantHistory(m, 300, 400, 500, 600)
		h.WantSQL(s.T, m.File, audit, auditResult(600))
	})
}

// dieAtCall runs sql, and kills the connection when it makes that system call for the nth time.
func (s fixture) dieAtCall(db *h.SQLite, call, nth, sql string) {
	s.Helper()
	strace := h.Start(s.T, exec.Command("strace", "-o", "/dev/null", "-p", fmt.Sprint(db.PID()),
		"-e", "inject="+call+":signal=KILL:when="+nth))
	strace.Expect("attached")
	db.Send(sql + ";")
	h.Equal(s.T, "the connection's exit", db.Wait(), -1)
}

// In the WAL, the frames that were rolled back lie beyond the frames of the later commit.
func TestWriterKilledInAWALCheckpointAfterARollback(t *testing.T) {
	lists := [][]string{{"exclusive", "normal"}, {"2", "12", "25"}}
	eachVariant(t, walOnly, lists, func(s fixture, choices []string) {
		m := s.database()
		db := h.OpenSQLite(s.T, m.File, "pragma locking_mode = "+choices[0], "pragma wal_autocheckpoint = 0",
			"insert into other values(1)", "pragma wal_checkpoint(truncate)",
			"pragma cache_size = 5; begin", "update t set n = 5 where id < 50", "update t set n = 6", "rollback",
			"pragma cache_size = 1000", "update t set n = 2 where id <= 120")
		s.dieAtCall(db, "pwrite64", choices[1], "pragma wal_checkpoint")
		s.wantHistory(m, 300, 420)
		h.WantSQL(s.T, m.File, audit, auditResult(420))
		s.wantHistory(m, 300, 420)
	})
}
