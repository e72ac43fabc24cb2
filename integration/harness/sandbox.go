package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A sandbox is the directory that holds all of one test's files and mounts.
type sandbox struct {
	t    T
	root string

	mu      sync.Mutex // guards the fields below
	dirs    int
	clients []*Client
	closed  bool
}

var sandboxes sync.Map // T → *sandbox

func sandboxOf(t T) *sandbox {
	t.Helper()
	if s, ok := sandboxes.Load(t); ok {
		return s.(*sandbox)
	}
	Binary(t) // compiling does not count against the deadline
	root, err := os.MkdirTemp("", "graft-test-")
	Must(t, err)
	Must(t, os.Chmod(root, 0o755))
	s := &sandbox{t: t, root: root}
	sandboxes.Store(t, s)
	limit := Scale(4*time.Minute, time.Hour)
	deadline := time.AfterFunc(limit, func() { s.expire(limit) })
	t.Cleanup(func() {
		deadline.Stop()
		s.close()
	})
	return s
}

// TempDir returns a new empty directory with a short path that any user can
// reach. Whatever is mounted below it is unmounted when the test ends.
func TempDir(t T) string {
	t.Helper()
	s := sandboxOf(t)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dirs++
	dir := filepath.Join(s.root, fmt.Sprint(s.dirs))
	Must(t, os.Mkdir(dir, 0o755))
	return dir
}

// expire fails a hung test and frees whatever waits on its mounts. SIGQUIT
// makes a daemon write its goroutines to its log.
func (s *sandbox) expire(limit time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.t.Errorf("still running after %v: aborting its mounts", limit)
	for _, c := range s.clients {
		c.signalDaemon(unix.SIGQUIT)
	}
	time.Sleep(time.Second)
	for _, m := range mountsBelow(s.root) {
		abortMount(m)
	}
}

func (s *sandbox) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	sandboxes.Delete(s.t)
	for _, c := range s.clients {
		c.checkLog()
		c.signalDaemon(unix.SIGKILL)
	}
	for _, m := range slices.Backward(mountsBelow(s.root)) {
		abortMount(m)
		if err := detachMount(m); err != nil {
			s.t.Errorf("cannot remove %s: %v", s.root, err)
			return
		}
	}
	for _, c := range s.clients {
		c.awaitNoDaemon()
	}
	if s.t.Failed() && os.Getenv("GRAFT_KEEP") == "1" {
		s.t.Logf("kept %s", s.root)
		return
	}
	if os.RemoveAll(s.root) != nil {
		// The daemon sets the immutable flag on a leftover WAL.
		_ = exec.Command("chattr", "-R", "-f", "-i", s.root).Run()
		if err := os.RemoveAll(s.root); err != nil {
			s.t.Error(err)
		}
	}
}

// mountsBelow lists the mounts at or below dir, oldest first, without touching them.
func mountsBelow(dir string) []*mountinfo.Info {
	mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	return mounts
}

func within(dir, path string) bool { return path == dir || strings.HasPrefix(path, dir+"/") }

// Mounted reports whether anything is mounted at path, alive or dead.
func Mounted(path string) bool {
	return slices.ContainsFunc(mountsBelow(path), func(m *mountinfo.Info) bool { return m.Mountpoint == path })
}

// abortMount fails every request that waits on a FUSE mount. A forced unmount does
// that even where the mount is busy and stays.
func abortMount(m *mountinfo.Info) {
	if !strings.HasPrefix(m.FSType, "fuse") {
		return
	}
	if os.Getuid() == 0 {
		_ = unix.Unmount(m.Mountpoint, unix.MNT_FORCE|unix.UMOUNT_NOFOLLOW)
		return
	}
	_ = os.WriteFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", m.Minor), []byte("1"), 0)
}

func detachMount(m *mountinfo.Info) error {
	err := unix.Unmount(m.Mountpoint, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	if err != nil && os.Getuid() != 0 {
		err = exec.Command("fusermount3", "-uz", m.Mountpoint).Run()
	}
	if err != nil && Mounted(m.Mountpoint) {
		return fmt.Errorf("unmount %s: %w", m.Mountpoint, err)
	}
	return nil
}

// SmallDisk mounts a file system of that many bytes and returns its path.
func SmallDisk(t T, size int64) string {
	t.Helper()
	dir := TempDir(t)
	Must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", size)))
	return dir
}

// FillDisk fills a [SmallDisk] until only room bytes are free. It returns the path of
// the file that takes up the space.
func FillDisk(t T, disk string, room int64) (ballast string) {
	t.Helper()
	ballast = disk + "/ballast"
	Sh(t, `fallocate -l $(( $(df -B1 --output=avail "$1" | tail -1) - $2 )) "$3"`, disk, fmt.Sprint(room), ballast)
	return ballast
}
