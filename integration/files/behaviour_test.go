package files

import (
	"bytes"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

func TestAppend(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		one := open(t, m.File, unix.O_WRONLY|unix.O_APPEND)
		two := open(t, m.File, unix.O_WRONLY|unix.O_APPEND)
		var want []byte
		for i, f := range []*handle{one, two, two, one} {
			data := h.Random(uint64(i), 3001)
			_, err := unix.Write(f.fd, data)
			h.Must(t, err)
			want = append(want, data...)
		}
		one.close()
		two.close()
		m.WantEverywhere(want)
	})
}

func TestDirectIO(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		want := h.Random(1, 8*h.Page)
		h.WriteFile(t, m.File, want)
		h.WantFile(t, m.File, want)

		aligned, err := unix.Mmap(-1, 0, 2*h.Page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
		h.Must(t, err)
		defer func() { h.Must(t, unix.Munmap(aligned)) }()
		f := open(t, m.File, unix.O_RDWR|unix.O_DIRECT)
		copy(aligned, h.Random(2, len(aligned)))
		f.write(3*h.Page, aligned)
		copy(want[3*h.Page:], aligned)
		_, err = unix.Pread(f.fd, aligned, 2*h.Page)
		h.Must(t, err)
		h.Must(t, h.Diff(aligned, want[2*h.Page:4*h.Page]))
		f.close()
		m.WantEverywhere(want)
	})
}

func TestFallocate(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		want := h.Random(1, 10*h.Page)
		f := open(t, m.File, unix.O_RDWR)
		f.write(0, want)
		f.sync()

		h.Must(t, unix.Fallocate(f.fd, 0, 0, 100))
		h.Must(t, unix.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, 0, 50*h.Page))
		h.Equal(t, "length after allocating within it and with KEEP_SIZE", f.stat().Size, 10*h.Page)
		h.Must(t, unix.Fallocate(f.fd, 0, 9*h.Page, 3*h.Page+7))
		want = append(want, make([]byte, 2*h.Page+7)...)

		f.punch(h.Page+100, 3*h.Page)
		clear(want[h.Page+100:][:3*h.Page])
		f.punch(5*h.Page+1, 10)
		clear(want[5*h.Page+1:][:10])
		f.punch(12*h.Page, 100*h.Page)
		h.Must(t, unix.Fallocate(f.fd, unix.FALLOC_FL_ZERO_RANGE, 7*h.Page-5, h.Page+10))
		clear(want[7*h.Page-5:][:h.Page+10])
		f.close()
		m.WantEverywhere(want)
	})
}

func TestHoles(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		f := open(t, m.File, unix.O_RDWR)
		f.write(0, h.Random(1, 100*h.Page))
		f.sync()
		f.punch(10*h.Page, 40*h.Page)
		f.write(60*h.Page, make([]byte, 30*h.Page))
		f.truncate(1000 * h.Page)
		f.close()

		for _, path := range []string{m.FileOnNewClient(), m.File} {
			f := open(t, path, unix.O_RDONLY)
			var edges []int64
			var at int64
			for whence := unix.SEEK_HOLE; len(edges) < 10; whence ^= unix.SEEK_HOLE ^ unix.SEEK_DATA {
				var err error
				if at, err = unix.Seek(f.fd, at, whence); err != nil {
					wantErrno(t, "SEEK_DATA in the last hole", err, unix.ENXIO)
					break
				}
				edges = append(edges, at/h.Page)
			}
			if want := []int64{10, 50, 60, 90, 100}; !slices.Equal(edges, want) {
				t.Errorf("%s: holes and data begin at pages %v, want %v", path, edges, want)
			}
			h.Equal(t, "bytes in st_blocks of "+path, f.stat().Blocks*512, 30*h.Page)
		}
	})
}

func TestShrinkThenGrowReadsZeros(t *testing.T) {
	const cut = 2*h.Page + h.Page/2
	for name, between := range map[string]func(*h.Mount, *handle){
		"one transaction": func(*h.Mount, *handle) {},
		"one push":        func(_ *h.Mount, f *handle) { f.sync() },
		"two pushes":      func(m *h.Mount, f *handle) { f.sync(); m.Push() },
	} {
		t.Run(name, func(t *testing.T) {
			first := h.NewMount(t, h.DirRemote(t), "--sync", "off")
			want := h.Random(1, 10*h.Page)
			h.WriteFile(t, first.File, want)
			first.Push()
			h.WantFile(t, first.File, want)

			m := first.OnNewClient("--sync", "off") // has none of the pages
			f := open(t, m.File, unix.O_RDWR)
			f.truncate(cut)
			between(m, f)
			f.truncate(10 * h.Page)
			f.close()
			clear(want[cut:])
			m.WantEverywhere(want)
			first.Pull()
			h.WantFile(t, first.File, want)
			m.Crash()
			h.WantFile(t, m.File, want)
		})
	}
}

func TestGreatestLength(t *testing.T) {
	const most = 16 * h.TiB
	m := h.NewMount(t, h.DirRemote(t))
	f := open(t, m.File, unix.O_RDWR)
	_, err := unix.Pwrite(f.fd, []byte{1}, most)
	wantErrno(t, "write past 16 TiB", err, unix.EFBIG)
	wantErrno(t, "truncate past 16 TiB", unix.Ftruncate(f.fd, most+1), unix.EFBIG)
	wantErrno(t, "fallocate past 16 TiB", unix.Fallocate(f.fd, 0, most, 1), unix.EFBIG)
	h.Equal(t, "length after the refusals", f.stat().Size, 0)
	f.write(most-3, []byte("end"))
	f.close()
	h.Must(t, h.Diff(h.ReadAt(t, m.FileOnNewClient(), most-4, 100), []byte("\x00end")))
}

func TestLocks(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		one := open(t, m.File, unix.O_RDWR)
		two := open(t, m.File, unix.O_RDWR)
		h.Must(t, unix.Flock(one.fd, unix.LOCK_EX))
		h.Equal(t, "exit of a second flock", h.Run(t, exec.Command("flock", "-n", m.File, "true")).Code, 1)
		h.Must(t, unix.Flock(one.fd, unix.LOCK_UN))
		h.Exec(t, "flock", "-n", m.File, "true")

		lock := func(f *handle, command int, start int64) error {
			return unix.FcntlFlock(uintptr(f.fd), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
		}
		h.Must(t, lock(one, unix.F_SETLK, 0))
		wantErrno(t, "an overlapping lock", lock(two, unix.F_OFD_SETLK, 5), unix.EAGAIN)
		h.Must(t, lock(two, unix.F_OFD_SETLK, 10))
		one.close()
		h.Must(t, lock(two, unix.F_OFD_SETLK, 5))
	})
}

func TestWarmReadsAndLocksNeedNoDaemon(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t), "--sync", "off")
	want := h.Random(1, 64*h.Page)
	h.WriteFile(t, m.File, want)
	h.WantFile(t, m.File, want)
	f := open(t, m.File, unix.O_RDWR)
	work := func() bool {
		got := make([]byte, len(want))
		_, err := unix.Pread(f.fd, got, 0)
		return err == nil && bytes.Equal(got, want) &&
			unix.FcntlFlock(uintptr(f.fd), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) == nil &&
			unix.Flock(f.fd, unix.LOCK_EX) == nil &&
			unix.Access(m.SideFile("missing"), unix.F_OK) == unix.ENOENT &&
			unix.Access(m.File, unix.R_OK) == nil
	}
	_ = unix.Access(m.SideFile("missing"), unix.F_OK)
	_ = unix.Access(m.File, unix.R_OK)

	pid := m.Client.DaemonPID()
	h.Must(t, unix.Kill(pid, unix.SIGSTOP))
	defer func() { h.Must(t, unix.Kill(pid, unix.SIGCONT)) }()
	done := make(chan bool, 1)
	go func() { done <- work() }()
	select {
	case ok := <-done:
		h.Equal(t, "all calls succeeded", ok, true)
	case <-time.After(h.WaitTimeout / 4):
		t.Error("a cached read, a lock or a look-up waits for the daemon")
	}
}

func TestModeOwnerAndTimes(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		past := time.Unix(1e9, 0)
		modified := func() time.Time {
			info, err := os.Stat(m.File)
			h.Must(t, err)
			return info.ModTime()
		}
		h.Must(t, os.Chtimes(m.File, past, past))
		h.Equal(t, "mtime as set", modified().Unix(), past.Unix())
		h.WriteAt(t, m.File, 0, []byte("ours"))
		h.Equal(t, "a write moves mtime", modified().After(past), true)

		m.Push()
		h.Must(t, os.Chtimes(m.File, past, past))
		other := m.OnNewClient()
		h.WriteAt(t, other.File, 0, []byte("them"))
		other.Push()
		m.Pull()
		h.Equal(t, "a pull moves mtime", modified().After(past), true)

		h.Must(t, os.Chmod(m.File, 0o640))
		h.Must(t, os.Chown(m.File, 1234, 5678))
		h.Equal(t, "mode and owner", h.Exec(t, "stat", "-c", "%a %u %g", m.File), "640 1234 5678")
		m.Remount()
		h.Equal(t, "mode and owner after a remount", h.Exec(t, "stat", "-c", "%a %u %g", m.File), "640 1234 5678")
	})
}

func TestStatfsReportsTheDiskBelow(t *testing.T) {
	t.Parallel()
	const size = 512 * h.MiB
	remote := h.DirRemote(t)
	c := h.NewClient(t, remote)
	c.DataDir = h.SmallDisk(t, size) + "/graft"
	file := c.Mount("v", "--create")
	free := func() int64 {
		var fs unix.Statfs_t
		h.Must(t, unix.Statfs(file, &fs))
		if total := int64(fs.Blocks) * fs.Frsize; total <= 0 || total > size || fs.Bavail > fs.Blocks {
			t.Fatalf("on a disk of %d bytes: %+v", size, fs)
		}
		return int64(fs.Bavail) * fs.Frsize
	}
	before := free()
	h.Exec(t, "fallocate", "-l", "64M", c.DataDir+"/../ballast")
	if after := free(); before-after < 64*h.MiB {
		t.Errorf("free space went from %d to %d as 64 MiB were taken", before, after)
	}
}
