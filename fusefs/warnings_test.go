//go:build linux

package fusefs

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/tracker"
)

func TestEachLocalFileGetsOneWarning(t *testing.T) {
	dir := mountstate.Dir(t.TempDir())
	for name, content := range map[string]string{
		"side/data.wal": "x", "side/app.db": "SQLite format 3\x00" + strings.Repeat("x", 100), "side/notes": "x", "aside/old-wal": "x",
		"side/data-wal": "x", "side/data-lock": "x", "side/empty": "",
	} {
		path := filepath.Join(string(dir), name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, []byte(content), 0o600))
	}
	warnings := localFileWarnings{
		layout: testLayout, dir: dir, journals: &journals.Files{Dir: dir, Name: "data"}, databases: sidedb.New(dir.SidePath(), nil, discardLog),
	}.list()
	want := []string{"/mnt/data.wal holds data", "--name app.db", "stay on this machine: notes\n", "aside/old-wal"}
	if len(warnings) != len(want) {
		t.Fatalf("got %q", warnings)
	}
	for i, warning := range warnings {
		if !strings.Contains(warning+"\n", want[i]) {
			t.Errorf("%q lacks %q", warning, want[i])
		}
	}
}

// An empty reason would let the status say that the volume is synced.
func TestEverythingWithheldHasAReason(t *testing.T) {
	for cause, want := range map[tracker.Cause]string{
		tracker.UnappliedJournal: "data-journal does not continue",
		tracker.UnappliedWAL:     "data-wal does not continue",
		tracker.UnfinishedWrites: "half a transaction",
		tracker.FailedCommit:     "COMMIT failed",
		tracker.NoCause:          "a WAL that is not in the mount",
	} {
		if reason := withheldReason("data", cause, true); !strings.Contains(reason, want) {
			t.Errorf("%q lacks %q", reason, want)
		}
	}
	if reason := withheldReason("data", tracker.NoCause, false); reason != "" {
		t.Errorf("with nothing withheld: %q", reason)
	}
}
