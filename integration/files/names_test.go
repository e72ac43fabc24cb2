package files

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

func TestSideFilesStayLocalAndPersist(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--name", "app.db")
	h.Equal(t, "the file's path", m.File, m.Path+"/app.db")
	h.WriteFile(t, m.File, []byte("volume"))
	notes := h.Random(1, 10000)
	h.Equal(t, "commits for side files", m.Commits(func() {
		h.WriteFile(t, m.SideFile("draft"), notes)
		h.WriteFile(t, m.SideFile("gone"), notes)
		h.Must(t, os.Rename(m.SideFile("draft"), m.SideFile("notes")))
		h.Must(t, os.Remove(m.SideFile("gone")))
	}), 0)

	for _, again := range []func(){func() {}, m.Remount, m.Crash} {
		again()
		h.Equal(t, "names", h.Exec(t, "ls", "-A", m.Path), "app.db\nnotes")
		h.WantFile(t, m.SideFile("notes"), notes)
	}
	m.Push()
	h.Equal(t, "names on another client", h.Exec(t, "ls", "-A", m.OnNewClient().Path), "data")
}

func TestSideFileSyncDoesNotDisableFsync(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t))
	open(t, m.SideFile("side"), unix.O_RDWR|unix.O_CREAT).sync()
	open(t, m.Path, unix.O_RDONLY|unix.O_DIRECTORY).sync()
	f := open(t, m.File, unix.O_RDWR)
	f.write(0, []byte("x"))
	h.Equal(t, "commits", m.Commits(f.sync), 1)
}

func TestRenameOverIsOneCommit(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.WriteFile(t, m.File, h.Random(1, 20*h.Page))
	for i, size := range []int{5*h.Page + 1, 30 * h.Page, 0} {
		want := h.Random(uint64(2+i), size)
		h.WriteFile(t, m.SideFile("new"), want)
		h.Equal(t, "commits", m.Commits(func() { h.Must(t, os.Rename(m.SideFile("new"), m.File)) }), 1)
		wantAbsent(t, m.SideFile("new"))
		m.WantEverywhere(want)
		h.Equal(t, "commits for a write after it", m.Commits(func() { h.WriteAt(t, m.File, 0, []byte("x")) }), 1)
	}
}

func TestWritesFollowARenamedHandle(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t))
	f := open(t, m.SideFile("new"), unix.O_RDWR|unix.O_CREAT)
	f.write(0, []byte("before "))
	h.Must(t, os.Rename(m.SideFile("new"), m.File))
	f.write(7, []byte("after"))
	f.sync()
	f.close()
	m.WantEverywhere([]byte("before after"))
}

func TestRenameAwayIsCrossDevice(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.WriteFile(t, m.File, []byte("stays"))
	wantErrno(t, "rename", os.Rename(m.File, m.SideFile("elsewhere")), unix.EXDEV)
	wantAbsent(t, m.SideFile("elsewhere"))
	m.WantEverywhere([]byte("stays"))
}

func TestUnlinkOnlyHides(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	want := h.Random(1, 3*h.Page)
	h.WriteFile(t, m.File, want)
	h.Equal(t, "commits", m.Commits(func() { h.Must(t, os.Remove(m.File)) }), 0)
	wantAbsent(t, m.File)
	h.Equal(t, "names", h.Exec(t, "ls", "-A", m.Path), "")
	h.WantFile(t, m.FileOnNewClient(), want)
	m.Remount()
	h.WantFile(t, m.File, want)

	h.Must(t, os.Remove(m.File))
	h.Sh(t, `printf new | dd of="$1" conv=excl,notrunc`, m.File)
	m.WantEverywhere([]byte("new"))
}

func TestReadOnly(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t))
	h.WriteFile(t, m.File, []byte("theirs"))
	m.Push()
	follower := m.OnNewClient("--read-only")
	single := h.NewClient(t, m.Remote).MountAt(m.Volume, h.EmptyFile(t), "--read-only")
	for _, path := range []string{follower.File, single} {
		for _, flags := range []int{unix.O_WRONLY, unix.O_RDWR, unix.O_RDONLY | unix.O_TRUNC} {
			_, err := unix.Open(path, flags|unix.O_CLOEXEC, 0)
			wantErrno(t, "open for writing", err, unix.EROFS)
		}
		wantErrno(t, "truncate", os.Truncate(path, 1), unix.EROFS)
		h.WantFile(t, path, []byte("theirs"))
	}
	h.WriteFile(t, follower.SideFile("side"), []byte("ours"))
	wantErrno(t, "rename over", os.Rename(follower.SideFile("side"), follower.File), unix.EROFS)
	wantErrno(t, "unlink", os.Remove(follower.File), unix.EROFS)
	h.WantFile(t, follower.File, []byte("theirs"))
}

func TestDataDirectoryInsideTheMountIsRefused(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	h.NewClient(t, remote).OK("create", "v")
	for _, below := range []string{"", "/state/graft"} {
		c := h.NewClient(t, remote)
		path := h.TempDir(t)
		c.DataDir = path + below
		h.Mentions(t, c.Fails(1, "mount", "v", path), "data directory")
		h.Equal(t, "mounted", h.Mounted(path), false)
	}
}
