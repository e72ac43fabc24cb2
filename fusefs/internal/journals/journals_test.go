//go:build linux

package journals

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedir"
)

const rollbackJournal = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7 and the rest of the header"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tempDir has no symbolic link in its path, which journals are never opened through.
func tempDir(t *testing.T) string {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	return dir
}

// newFiles returns the journals of a directory mount whose file is named "data".
func newFiles(t *testing.T, sideFiles map[string]string) *Files {
	t.Helper()
	dir := mountstate.Dir(tempDir(t))
	side, err := sidedir.Open(dir.SidePath())
	must(t, err)
	t.Cleanup(side.Close)
	for name, content := range sideFiles {
		must(t, os.WriteFile(filepath.Join(dir.SidePath(), name), []byte(content), 0o600))
	}
	return &Files{Dir: dir, Side: side, MountPath: filepath.Join(tempDir(t), "data"), Name: "data", Log: slog.New(slog.DiscardHandler)}
}

func expectSideFiles(t *testing.T, j *Files, want ...string) {
	t.Helper()
	names, err := j.Side.Names(".", 0)
	must(t, err)
	slices.Sort(names)
	if !slices.Equal(names, want) {
		t.Errorf("the side files are %q, want %q", names, want)
	}
}

func TestOnlyJournalsWithDataAreFound(t *testing.T) {
	expect := func(find func() ([]string, error), want ...string) {
		t.Helper()
		if got, err := find(); err != nil || !slices.Equal(got, want) {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	j := newFiles(t, map[string]string{"data.wal": "x", "data-wal": "x", "data-journal": rollbackJournal})
	expect(j.Untracked, ".wal")
	expect(j.All, ".wal", "-wal", "-journal")

	j = newFiles(t, map[string]string{"data.wal": "", "data-wal": "", "data-journal": strings.Repeat("\x00", 512)})
	expect(j.All)

	j.SingleFile = true
	must(t, os.WriteFile(j.MountPath+"-wal", []byte("x"), 0o600))
	expect(j.Untracked, "-wal")
}

func TestCarryOverFollowsANewName(t *testing.T) {
	j := newFiles(t, map[string]string{"old.wal": "x", "old-wal": "x"})
	must(t, j.CarryOver(mountstate.State{Name: "old"}))
	expectSideFiles(t, j, "data.wal", "old-wal")

	// With a draft, SQLite has yet to apply its WAL.
	must(t, os.WriteFile(j.Dir.DraftPath(), nil, 0o600))
	must(t, j.CarryOver(mountstate.State{Name: "old"}))
	expectSideFiles(t, j, "data-wal", "data.wal")
}

func TestCarryOverRefusesToHideAJournal(t *testing.T) {
	j := newFiles(t, map[string]string{"data.wal": "x"})
	j.SingleFile = true
	if j.CarryOver(mountstate.State{Name: "data"}) == nil {
		t.Error("a single-file mount hides a side file's transactions")
	}

	j = newFiles(t, nil)
	j.SingleFile = true
	last := mountstate.State{Name: "db", Beside: filepath.Join(tempDir(t), "db")}
	must(t, os.WriteFile(last.Beside+"-journal", []byte(rollbackJournal), 0o600))
	if j.CarryOver(last) == nil {
		t.Error("the volume moved away from its hot journal")
	}
	j.MountPath = last.Beside
	must(t, j.CarryOver(last))
}

func TestMovingJournalsToAnotherVolume(t *testing.T) {
	from := newFiles(t, map[string]string{"data.wal": "duck", "data-wal": "sqlite"})
	to := newFiles(t, nil)
	suffixes := []string{".wal", "-wal"}
	must(t, from.CopyTo(to.Dir, suffixes))
	must(t, from.RemoveUntracked(suffixes))
	expectSideFiles(t, from, "data-wal")
	expectSideFiles(t, to, "data-wal", "data.wal")
	if content, _ := os.ReadFile(to.stem() + ".wal"); string(content) != "duck" {
		t.Errorf("the copy holds %q", content)
	}
}

func TestRenameIrregularKeepsRegularFiles(t *testing.T) {
	j := newFiles(t, map[string]string{"data-wal": "x"})
	must(t, os.Symlink("data-wal", j.stem()+"-shm"))
	must(t, j.RenameIrregular("data"))
	names, _ := j.Side.Names(".", 0)
	slices.Sort(names)
	if len(names) != 2 || names[0] != "data-wal" || !strings.HasPrefix(names[1], "not-a-file-") {
		t.Errorf("the side files are %q", names)
	}
}

func TestWALStaysIfItCannotBeRead(t *testing.T) {
	j := newFiles(t, map[string]string{"data-wal": "x"})
	failure := errors.New("failure")
	if err := j.ReadAndRemove("data-wal", func(*os.File) error { return failure }); !errors.Is(err, failure) {
		t.Errorf("got the error %v", err)
	}
	expectSideFiles(t, j, "data-wal")
	must(t, j.ReadAndRemove("data-wal", func(f *os.File) error { return j.SetAside(f, "data-wal") }))
	expectSideFiles(t, j)
	if aside, _ := os.ReadDir(j.Dir.AsidePath()); len(aside) != 1 {
		t.Errorf("set aside: %v", aside)
	}
}
