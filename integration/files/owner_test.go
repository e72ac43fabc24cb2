package files

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

// A user is in a group of the same number, and in sharedGroup.
type user uint32

const (
	alice, bob  user = 4101, 4102
	sharedGroup      = 4100
)

func (u user) runAs(cmd *exec.Cmd) *exec.Cmd {
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(u), Gid: uint32(u), Groups: []uint32{sharedGroup}}}
	return cmd
}

func (u user) openSQLite(t *testing.T, file string) *h.SQLite {
	return &h.SQLite{Process: h.Start(t, u.runAs(h.SQLiteShell(file)))}
}

func wantOwner(t *testing.T, path, want string) {
	t.Helper()
	h.Equal(t, path, h.Exec(t, "stat", "-c", "%u:%g %a", path), want)
}

func TestAppUnderAnotherUserWorksOnEveryMachine(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--uid", "4101", "--gid", "4100", "--mode", "660")
	wantOwner(t, m.File, "4101:4100 660")
	wantOwner(t, m.Path, "4101:4100 2770")
	writer := alice.openSQLite(t, m.File)
	writer.Exec("pragma journal_mode = wal; create table t(a); insert into t values (1)")
	bob.openSQLite(t, m.File).Exec("insert into t values (1)")
	m.Push()
	stranger := exec.Command("cat", m.File)
	stranger.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 4103, Gid: 4103}}
	h.Mentions(t, h.Run(t, stranger).Stderr, "Permission denied")

	var readers []*h.SQLite
	for _, follower := range []struct {
		flags []string
		users []user
	}{
		{[]string{"--uid", "4101", "--mode", "400"}, []user{alice, alice}},
		{[]string{"--gid", "4100", "--mode", "0640", "--no-passthrough"}, []user{alice, bob}},
	} {
		file := m.OnNewClient(append(follower.flags, "--read-only")...).File
		for _, u := range follower.users {
			reader := u.openSQLite(t, file)
			reader.Want("select count(*) from t", "2")
			readers = append(readers, reader)
		}
	}
	writer.Exec("insert into t values (1)")
	for _, reader := range readers {
		reader.Await("select count(*) from t", "3")
	}
}

func TestOwnerPersistsButAReadOnlyMountsGroupAccessDoesNot(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--read-only", "--uid", "nobody", "--gid", "daemon", "--mode", "640")
	wantOwner(t, m.Path, "65534:1 2770")
	m.Do("unmount")
	m.Client.MountAt(m.Volume, m.Path)
	wantOwner(t, m.Path, "65534:1 2750")
	wantOwner(t, m.File, "65534:1 640")

	single := h.NewFileMount(t, h.DirRemote(t), "--uid", "4101")
	h.Output(t, alice.runAs(exec.Command("sh", "-c", `echo x > "$0"`, single.File)))
}

func TestBadOwnerOrModeIsRefused(t *testing.T) {
	t.Parallel()
	c := h.NewClient(t, h.DirRemote(t))
	for _, flag := range []string{"--uid=", "--uid=-1", "--uid=4294967295", "--uid=no-such-user", "--gid=no-such-group", "--mode=888", "--mode=4755", "--mode=rw"} {
		h.Mentions(t, c.Fails(2, "mount", "v", h.TempDir(t), "--create", flag), flag[2:5])
	}
}

func TestSetgidFolderPassesOnItsGroup(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--allow-other")
	h.Must(t, os.Chown(m.Path, 0, sharedGroup))
	h.Exec(t, "chmod", "2775", m.Path)
	h.Output(t, alice.runAs(exec.Command("sh", "-ec", `cd "$0"; umask 002; rm data; mkdir -p a/b; touch data a/b/file; ln -s file a/link`, m.Path)))
	for name, want := range map[string]string{"data": "664", "a/b": "2775", "a/b/file": "664", "a/link": "777"} {
		wantOwner(t, m.SideFile(name), "4101:4100 "+want)
	}
	alice.openSQLite(t, m.File).Exec("pragma journal_mode = wal; create table t(a)")
	bob.openSQLite(t, m.File).Exec("insert into t values (1)")
}
