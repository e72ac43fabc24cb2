package cli_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	h "graft/integration/harness"
)

// spill changes more than SQLite's cache holds, and so tears the main file.
const spill = "pragma cache_size = 2; begin; update t set a = 2, pad = randomblob(3000);"

func newDatabase(t *testing.T, mode string) (*h.Client, string) {
	t.Parallel()
	file := filepath.Join(h.TempDir(t), "db")
	h.SQL(t, file, "pragma journal_mode = "+mode, "create table t as select 1 as a, randomblob(3000) as pad from generate_series(1, 200)")
	return h.NewClient(t, h.DirRemote(t)), file
}

func wantImport(t *testing.T, c *h.Client, file, sum string) {
	t.Helper()
	out := filepath.Join(h.TempDir(t), "out")
	c.OK("import", "--create", "v", file)
	c.OK("export", "v", out)
	h.CheckSQLite(t, out)
	h.WantSQL(t, out, "select sum(a) from t", sum)
}

// mend runs the command that an error names.
func mend(t *testing.T, message string) {
	t.Helper()
	h.Sh(t, `eval "$(echo "$1" | cut -d\`+"`"+` -f2)"`, message)
}

func TestImportRefusesHotJournal(t *testing.T) {
	c, file := newDatabase(t, "delete")
	writer := h.OpenSQLite(t, file, spill)
	writer.Kill()

	link := filepath.Join(h.TempDir(t), "link")
	h.Must(t, os.Symlink(file, link))
	h.Mentions(t, c.Fails(1, "import", "--create", "v", link), "hot journal")
	redirected := c.Command("import", "--create", "v", "-")
	stdin, err := os.Open(file)
	h.Must(t, err)
	defer stdin.Close()
	redirected.Stdin = stdin
	message := h.Run(t, redirected).Stderr
	h.Mentions(t, message, "hot journal")
	h.Equal(t, "volumes", c.OK("list", "--json"), "[]")

	mend(t, message)
	wantImport(t, c, file, "200")
}

func TestImportRefusesWALWithData(t *testing.T) {
	c, file := newDatabase(t, "wal")
	h.OpenSQLite(t, file, "update t set a = 2;")
	message := c.Fails(1, "import", "--create", "v", file)
	h.Mentions(t, message, "db-wal")
	mend(t, message)
	wantImport(t, c, file, "400")
}

func TestImportBesideLiveWriter(t *testing.T) {
	c, file := newDatabase(t, "delete")
	// Without syncs, the journal has its magic from the start.
	writer := h.OpenSQLite(t, file, "pragma synchronous = off; begin; update t set a = 5 where rowid = 1;")
	wantImport(t, c, file, "200")

	writer.Exec("rollback;" + spill)
	h.Mentions(t, c.Fails(1, "import", "v", file), "locked by a writer")
	writer.Exec("commit;")
	wantImport(t, c, file, "400")
}

func TestImportRefusesFileThatChanges(t *testing.T) {
	t.Parallel()
	c, file := h.NewClient(t, h.DirRemote(t)), filepath.Join(h.TempDir(t), "file")
	h.WriteNoise(t, file, 1, 8*h.MiB)
	h.Start(t, exec.Command("sh", "-c", `echo started; while :; do echo >>"$0"; done`, file)).Expect("started")
	h.Mentions(t, c.Fails(1, "import", "--create", "v", file), "changed while it was read")
	h.Equal(t, "volumes", c.OK("list", "--json"), "[]")
}
