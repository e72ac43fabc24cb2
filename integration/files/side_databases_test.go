package files

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func wantWarning(t *testing.T, m *h.Mount, text string, want bool) {
	t.Helper()
	if s := m.Status(); s.Warns(text) != want {
		t.Fatalf("a warning with %q: want %v, got %q", text, want, s.Warnings)
	}
}

func TestDatabaseAmongTheSideFilesGetsAWarning(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.Must(t, os.MkdirAll(m.SideFile("tmp/db"), 0o755))
	h.WriteFile(t, m.SideFile("tmp/notes"), h.Random(1, h.Page))
	h.SQL(t, m.SideFile("tmp/db/production.sqlite3"), "pragma journal_mode = wal", "create table t(a)")
	h.Eventually(t, func() error {
		if !strings.Contains(m.Client.DaemonLog(), "--name production.sqlite3") {
			return errors.New("the log does not name the database")
		}
		return nil
	})
	h.Must(t, os.Rename(m.SideFile("tmp"), m.SideFile("storage")))

	unmount := func() { m.Do("unmount") }
	for _, step := range []func(){func() {}, unmount, m.Client.StopDaemon, m.MountAgain} {
		step()
		wantWarning(t, m, "storage/db/production.sqlite3; give it a volume of its own, mounted with `--name production.sqlite3`", true)
	}
	h.Equal(t, "lines in the log", strings.Count(m.Client.DaemonLog(), "--name production.sqlite3"), 1)

	// A daemon that is killed cannot save its list of databases.
	h.Sh(t, `printf 'key\nvalue\n' | mdb_load -T -n "$1"`, m.SideFile("storage/lmdb"))
	for _, step := range []func(){m.Client.KillDaemon, m.MountAgain} {
		step()
		wantWarning(t, m, "storage/db/production.sqlite3, storage/lmdb;", true)
	}
	h.Must(t, os.Remove(m.SideFile("storage/lmdb")))
	h.Must(t, os.Rename(m.SideFile("storage/db/production.sqlite3"), m.File))
	h.Equal(t, "warnings", len(m.Status().Warnings), 0)
}

func TestSearchForDatabasesFollowsNoLink(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	outside := h.TempDir(t)
	h.SQL(t, outside+"/app.db", "create table t(a)")
	h.Sh(t, `cd "$1"; ln -s "$2" folder; ln -s "$2/app.db" link; mkfifo fifo; mkdir was; cp "$2/app.db" was`, m.Path, outside)
	wantWarning(t, m, "was/app.db", true)
	m.Do("unmount")

	was, _ := filepath.Glob(m.Client.DataDir + "/volumes/*/side/was")
	h.Must(t, os.RemoveAll(was[0]))
	h.Must(t, os.Symlink(outside, was[0]))
	for _, step := range []func(){func() {}, m.MountAgain, m.Crash} {
		step()
		wantWarning(t, m, "--name", false)
	}
}
