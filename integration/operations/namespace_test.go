package operations_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	h "graft/integration/harness"
)

// unshared returns cmd to be run in a mount namespace of its own, after a script.
func unshared(cmd *exec.Cmd, script string, flags ...string) *exec.Cmd {
	inside := exec.Command("unshare", slices.Concat(flags, []string{"--mount", "sh", "-c", script + ` && exec "$@"`, "sh"}, cmd.Args)...)
	inside.Env = cmd.Env
	return inside
}

// inContainer opens the database through a copy of its mount in another namespace.
func inContainer(t *testing.T, m *h.Mount) *h.SQLite {
	box := h.TempDir(t)
	return &h.SQLite{Process: h.Start(t, unshared(h.SQLiteShell(box+"/data"), "mount --bind "+m.Path+" "+box))}
}

func TestMountInAnotherNamespaceFails(t *testing.T) {
	t.Parallel()
	c := h.NewClient(t, h.DirRemote(t))
	private := h.TempDir(t)
	h.Start(t, unshared(c.Command("daemon"), "mount -t tmpfs none "+private)).Expect("msg=started")
	for _, path := range []string{h.TempDir(t) + "/shared", private + "/missing"} {
		h.Mentions(t, c.Fails(1, "mount", "--create", "v", path), "another mount namespace", "graft daemon stop")
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s was left behind", path)
		}
		h.Equal(t, "remote volumes", c.OK("list", "--json"), "[]")
		h.Equal(t, "local volumes", c.OK("status", "--json"), "[]")
	}
	c.StopDaemon()
}

func TestMountOverAnEmptyMount(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	disk := h.SmallDisk(t, 8*h.MiB)
	h.Must(t, os.MkdirAll(disk+"/lost+found", 0o700))
	m := h.NewClient(t, remote).NewMount(remote, "v", disk, "--create")
	h.WriteFile(t, m.File, []byte("over"))
	m.Crash()
	m.WantEverywhere([]byte("over"))
	m.Do("unmount")
	h.Equal(t, "the mount beneath stays", h.Mounted(disk), true)
	h.WriteFile(t, disk+"/file", nil)
	h.Mentions(t, m.Fails(1, "mount", disk), "not empty")
}

func TestMountThatEndsUnderOpenFilesStaysDead(t *testing.T) {
	t.Parallel()
	for _, ending := range []string{"daemon stop", "signal to --foreground"} {
		t.Run(ending, func(t *testing.T) {
			t.Parallel()
			c := h.NewClient(t, h.DirRemote(t))
			path := h.TempDir(t)
			c.Mount("other", "--create") // keeps the daemon
			foreground := h.Start(t, c.Command("mount", "--create", "-f", "v", path))
			foreground.Expect("/data\n")
			file := filepath.Join(path, "data")
			h.OpenSQLite(t, file, "create table t as select 1")
			if ending == "daemon stop" {
				h.Mentions(t, c.Run("daemon", "stop").Stderr, "in use by sqlite3", "dead mount")
			} else {
				foreground.Signal(os.Interrupt)
				foreground.Close()
				h.Mentions(t, foreground.Output(), "in use by sqlite3", "dead mount")
			}
			if made := h.Run(t, h.SQLiteShell(file, "create table t(a)")); made.Code == 0 {
				t.Fatal("a program made a new database in the bare folder")
			}
			h.Mentions(t, c.Fails(1, "status", "--check"), "under open files")

			h.WantSQL(t, c.MountAt("v", path), "select * from t", "1")
			h.HoldOpen(t, file)
			c.StopDaemon()
			c.OK("unmount", "v")
			h.Must(t, os.Remove(path))
			c.OK("status", "--check")
		})
	}
}

func TestOpenFilesCountInEveryNamespace(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	db := inContainer(t, m)
	db.Exec("create table t as select 1")
	h.Mentions(t, m.Fails(1, "unmount"), "in use by sqlite3")
	db.Exec("insert into t values(2)")

	// The kernel allows this unmount, which exposes the directory beneath.
	h.Exec(t, "umount", m.Path)
	h.Mentions(t, m.Fails(1, "status", "--check"), "does not reach the volume")
	db.Close()
	m.Client.Await("v", "unmounted", func(s h.Status) bool { return s.Mountpoint == "" })
	h.WantSQL(t, m.FileOnNewClient(), "select count(*) from t", "2")
}

func TestCommandEndsBesideAnotherProgram(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	path := h.TempDir(t)
	c := h.NewClient(t, remote)
	run := h.Start(t, c.Command("mount", "--create", "--sync", "off", "v", path, "--", "sh", "-c", "echo ready; cat"))
	run.Expect("ready\n")
	other := inContainer(t, &h.Mount{Path: path})
	other.Exec("create table t as select 1")

	h.Equal(t, "exit code", run.Wait(), 1)
	h.Mentions(t, run.Output(), "not unmounted", "in use by sqlite3")
	h.WantSQL(t, remote.Mount(t, "v"), "select * from t", "1")
	other.Exec("insert into t values(2)")
}
