package files

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

// eachMount runs a subtest on a directory mount and one on a single-file mount.
func eachMount(t *testing.T, test func(t *testing.T, m *h.Mount), flags ...string) {
	t.Run("directory", func(t *testing.T) { test(t, h.NewMount(t, h.DirRemote(t), flags...)) })
	t.Run("single file", func(t *testing.T) { test(t, h.NewFileMount(t, h.DirRemote(t), flags...)) })
}

// A handle is a descriptor in the test's own process, on which every call must
// succeed. It bypasses os.File, whose poller would send the mount a POLL.
type handle struct {
	t  *testing.T
	fd int
}

func open(t *testing.T, path string, flags int) *handle {
	t.Helper()
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644)
	h.Must(t, os.NewSyscallError("open "+path, err))
	f := &handle{t, fd}
	t.Cleanup(func() { _ = unix.Close(f.fd) })
	return f
}

func (f *handle) close() {
	f.t.Helper()
	fd := f.fd
	f.fd = -1
	h.Must(f.t, unix.Close(fd))
}

func (f *handle) write(offset int64, data []byte) {
	f.t.Helper()
	n, err := unix.Pwrite(f.fd, data, offset)
	h.Must(f.t, err)
	h.Equal(f.t, "bytes written", n, len(data))
}

func (f *handle) read(offset int64, n int) []byte {
	f.t.Helper()
	data := make([]byte, n)
	n, err := unix.Pread(f.fd, data, offset)
	h.Must(f.t, err)
	return data[:n]
}

func (f *handle) sync() {
	f.t.Helper()
	h.Must(f.t, unix.Fsync(f.fd))
}

func (f *handle) truncate(length int64) {
	f.t.Helper()
	h.Must(f.t, unix.Ftruncate(f.fd, length))
}

func (f *handle) punch(offset, length int64) {
	f.t.Helper()
	h.Must(f.t, unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length))
}

func (f *handle) stat() unix.Stat_t {
	f.t.Helper()
	var st unix.Stat_t
	h.Must(f.t, unix.Fstat(f.fd, &st))
	return st
}

func (f *handle) mmap(length, protection int) []byte {
	f.t.Helper()
	data, err := unix.Mmap(f.fd, 0, length, protection, unix.MAP_SHARED)
	h.Must(f.t, err)
	return data
}

// dropCache makes the next reads reach the daemon.
func (f *handle) dropCache() {
	f.t.Helper()
	h.Must(f.t, unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED))
}

func wantErrno(t *testing.T, what string, err error, want ...unix.Errno) {
	t.Helper()
	for _, errno := range want {
		if errors.Is(err, errno) {
			return
		}
	}
	t.Fatalf("%s: got error %v, want %v", what, err, want)
}

func wantAbsent(t *testing.T, path string) {
	t.Helper()
	_, err := os.Stat(path)
	wantErrno(t, "stat "+path, err, unix.ENOENT)
}
