package sqlite

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	h "graft/integration/harness"
)

func TestHelperFollowsNoLinkToAnIndex(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	other := m.OnNewClient("--sync", "off")

	outside := filepath.Join(h.TempDir(t), "outside")
	h.OpenSQLite(t, outside, "pragma journal_mode = wal", "create table mine(x)")
	before, err := os.ReadFile(outside + "-shm")
	h.Must(t, err)
	link := other.SideFile("link")
	h.Must(t, os.Symlink(outside+"-shm", link))
	_ = os.Rename(link, other.File+"-shm") // the mount may refuse it
	// mkdir forces a new lookup, so the kernel forgets that the name was missing.
	_ = os.Mkdir(other.File+"-shm", 0o755)

	h.HoldOpen(t, other.File)
	h.SQL(t, m.File, "create table t as select 600 as n")
	m.Push()
	other.Pull()
	after, err := os.ReadFile(outside + "-shm")
	h.Must(t, err)
	if !bytes.Equal(after, before) {
		t.Error("the pull wrote to a file outside the mount")
	}
	h.WantSQL(t, other.File, sum, "600")
}
