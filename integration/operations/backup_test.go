package operations_test

import (
	"os"
	"path/filepath"
	"testing"

	h "graft/integration/harness"
)

// backedUp returns a mount at commit 1, and the directory of a copy of its store.
func backedUp(t *testing.T) (m *h.Mount, backup string) {
	m = h.NewMount(t, h.DirRemote(t), "--sync", "push")
	h.WriteFile(t, m.File, []byte("one"))
	m.Push()
	backup = filepath.Join(h.TempDir(t), "backup")
	h.Exec(t, "cp", "-a", m.Remote.Objects, backup)
	return m, backup
}

func TestOutageSendsNoCommitToABackup(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	store := m.Remote.Objects
	h.Must(t, os.Rename(store, store+".away"))
	h.Mentions(t, m.Fails(1, "restore", "--at", "1", "--remote", backup), "nothing was changed", "graft push v --remote")

	h.WriteFile(t, m.File, []byte("two"))
	h.Mentions(t, m.Fails(1, "log", "--remote", backup), "graft push v --remote")
	h.Equal(t, "commits in the backup", len(h.NewClient(t, &h.Remote{URL: backup}).Log("v")), 1)

	h.Must(t, os.Rename(store+".away", store))
	m.WantEverywhere([]byte("two"))
}

func TestBackupEndsNoRejection(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	h.NewClient(t, m.Remote).OK("delete", "v", "--yes")

	m.Do("pull", "--remote", backup)
	h.Equal(t, "state after the first pull", m.Status().State, "rejected")
	h.Mentions(t, m.Fails(1, "pull", "--remote", backup), "graft push v --remote")
	h.Equal(t, "state after the second pull", m.Status().State, "rejected")

	m.Do("push", "--remote", backup)
	h.Equal(t, "state in the new remote", m.Status().State, "synced")
}

func TestCommandsNoticeAStoreThatWasRolledBack(t *testing.T) {
	t.Parallel()
	for name, command := range map[string]func(*h.Mount){
		"push":    func(m *h.Mount) { m.Fails(1, "push") },
		"restore": func(m *h.Mount) { m.Do("restore", "--at", "1") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, backup := backedUp(t)
			h.WriteFile(t, m.File, []byte("two"))
			m.Push()
			h.Sh(t, `rm -r "$1" && mv "$2" "$1"`, m.Remote.Objects, backup)
			command(m)
			h.Equal(t, "state", m.Status().State, "rejected")
		})
	}
}

func TestCachedImportStandsInForNoVolume(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	c, other := h.NewClient(t, remote), h.NewClient(t, remote)
	source := h.EmptyFile(t)
	h.WriteFile(t, source, []byte("imported"))
	c.OK("import", "--create", "v", source)
	c.OK("hydrate", "--release", "v")

	h.Sh(t, `mv "$1" "$1.away" && mkdir "$1"`, remote.Objects)
	c.Fails(1, "delete", "v", "--yes")
	h.Sh(t, `rm -r "$1" && mv "$1.away" "$1"`, remote.Objects)

	other.OK("delete", "v", "--yes")
	other.OK("create", "v")
	c.OK("log", "v")
	h.Mentions(t, c.Fails(1, "status", "v"), "not a volume of this client")
}
