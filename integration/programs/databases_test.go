package programs

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func TestBolt(t *testing.T) {
	t.Parallel()
	bolt := h.BuildGo(t, "bolt", ".", "./integration/programs/bolt")
	m := h.NewMount(t, h.DirRemote(t))
	digest := h.Exec(t, bolt, "fill", m.File)
	fresh := m.FileOnNewClient()
	h.Equal(t, "bbolt check", h.Exec(t, h.BuildGo(t, "bbolt", ".", "go.etcd.io/bbolt/cmd/bbolt"), "check", fresh), "OK")
	h.Equal(t, "digest on a new client", h.Exec(t, bolt, "digest", fresh), digest)
}

func TestLMDB(t *testing.T) {
	t.Parallel()
	lmdb := h.BuildC(t, "integration/programs/testdata/lmdb.c", "-llmdb")
	for _, flags := range []string{"plain", "writemap"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			dump := func(file string) string { return h.Sh(t, `mdb_dump -n "$1" | sha256sum`, file) }
			first := h.NewMount(t, h.DirRemote(t))
			turns := []*h.Mount{first, first.OnNewClient()}
			twin := h.TempDir(t) + "/twin"
			for round := range 4 {
				m := turns[round%2]
				m.Pull()
				h.Exec(t, lmdb, m.File, flags, fmt.Sprint(round))
				h.Exec(t, lmdb, twin, flags, fmt.Sprint(round))
				m.Push()
			}
			h.Equal(t, "dump on a new client", dump(turns[1].FileOnNewClient()), dump(twin))
		})
	}
}

func TestDuckDB(t *testing.T) {
	t.Parallel()
	duckdb := h.BuildGo(t, "duckdb", "integration/programs/duckdb", ".", "CGO_ENABLED=1")
	ask := func(db *h.Process, sql string) string {
		db.Send(sql)
		return strings.TrimSpace(db.Expect("done\n"))
	}
	total := func(file string) string {
		db := h.Start(t, exec.Command(duckdb, file))
		defer db.Close()
		return ask(db, "select sum(n)::text from t")
	}
	m := h.NewMount(t, h.DirRemote(t))
	h.Must(t, os.Remove(m.File)) // DuckDB refuses an empty file
	db := h.Start(t, exec.Command(duckdb, m.File))
	ask(db, "create table t as select range as n, md5(range::text) as pad from range(100000)")
	ask(db, "checkpoint")
	h.Equal(t, "warnings after a checkpoint", m.Status().Warns("data.wal"), false)

	ask(db, "insert into t values (50000, 'in the WAL')")
	h.Equal(t, "status warns of the WAL", m.Status().Warns("data.wal"), true)
	h.Equal(t, "total on a new client", total(m.FileOnNewClient()), "4999950000")

	db.Kill()
	m.Crash()
	h.Equal(t, "total after a crash", total(m.File), "5000000000")
	h.Equal(t, "warnings after a close", m.Status().Warns("data.wal"), false)
	h.Equal(t, "total on a new client", total(m.FileOnNewClient()), "5000000000")
}
