package cli_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

// spill changes more pages than SQLite's cache holds, so SQLite writes uncommitted pages to the main file.
const spill = "pragma cache_size = 2; begin; update t set a = 2, pad = randomblob(3000);"

func newDatabase(t *testing.T, mode string) (*h.Client, string) {
	t.Parallel()
	file := filepath.Join(h.TempDir(t), "db")
	h.SQL(t, file, "pragma journal_mode = "+mode, "create table t as select 1 as a, randomblob(3000) as pad from generate_series(1, 200)")
	return h.NewClient(t, h.DirRemote(t)), file
}

func wantImport(t *testing.T, c *h.Client, file, sum string) {
	t.Helper()
	c.OK("import", "--create", "v", file)
	wantExport(t, c, sum)
}

func wantExport(t *testing.T, c *h.Client, sum string) {
	t.Helper()
	out := filepath.Join(h.TempDir(t), "out")
	c.OK("export", "v", out)
	h.CheckSQLite(t, out)
	h.WantSQL(t, out, "select sum(a) from t", sum)
}

// runSuggestedCommand runs the command that an error message suggests between backticks.
func runSuggestedCommand(t *testing.T, message string) {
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

	runSuggestedCommand(t, message)
	wantImport(t, c, file, "200")
}

func TestImportRefusesWALWithData(t *testing.T) {
	c, file := newDatabase(t, "wal")
	h.OpenSQLite(t, file, "update t set a = 2;")
	message := c.Fails(1, "import", "--create", "v", file)
	h.Mentions(t, message, "db-wal")
	runSuggestedCommand(t, message)
	wantImport(t, c, file, "400")
}

func TestImportDuringATransaction(t *testing.T) {
	c, file := newDatabase(t, "delete")
	// With synchronous = off, SQLite writes the journal's magic number at once, so the journal looks hot.
	writer := h.OpenSQLite(t, file, "pragma synchronous = off; begin; update t set a = 5 where rowid = 1;")
	wantImport(t, c, file, "200")

	writer.Exec("rollback;" + spill)
	h.Mentions(t, c.Fails(1, "import", "v", file), "locked by a writer")
	writer.Exec("commit;")
	wantImport(t, c, file, "400")
}

// pausedImport starts an import that has opened its file, and then waits for a
// server that does not answer until finish is called.
func pausedImport(t *testing.T, file string) (c *h.Client, finish func() (code int, output string)) {
	remote := h.ServerRemote(t)
	h.Must(t, syscall.Kill(remote.Server.PID(), syscall.SIGSTOP))
	c = h.NewClient(t, remote)
	p := h.Start(t, c.Command("import", "--create", "v", file))
	h.Eventually(t, func() error {
		return exec.Command("sh", "-c", `ls -l /proc/$0/fd | grep -q socket:`, fmt.Sprint(p.PID())).Run()
	})
	return c, func() (int, string) {
		h.Must(t, syscall.Kill(remote.Server.PID(), syscall.SIGCONT))
		return p.Wait(), p.Output()
	}
}

func TestImportRefusesFileThatChanges(t *testing.T) {
	t.Parallel()
	file := filepath.Join(h.TempDir(t), "file")
	h.WriteFile(t, file, []byte("one"))
	c, finish := pausedImport(t, file)
	h.WriteAt(t, file, 3, []byte("two"))
	code, output := finish()
	h.Equal(t, "exit code", code, 1)
	h.Mentions(t, output, "changed while it was read")
	h.Equal(t, "volumes", c.OK("list", "--json"), "[]")
}

func TestImportKeepsWritersOutOfTheFile(t *testing.T) {
	for _, mode := range []string{"delete", "wal"} {
		t.Run(mode, func(t *testing.T) {
			_, file := newDatabase(t, mode)
			writer := h.OpenSQLite(t, file, "select count(*) from t; pragma busy_timeout = 0;")
			c, finish := pausedImport(t, file)
			_, err := writer.Try("update t set a = 2;")
			h.Equal(t, "the commit went through", err == nil, mode == "wal")
			writer.Exec("pragma wal_checkpoint;")
			if code, output := finish(); code != 0 {
				t.Fatal(output)
			}
			wantExport(t, c, "200")
		})
	}
}
