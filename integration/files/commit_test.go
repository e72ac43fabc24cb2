package files

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

func TestCommitPoints(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		one := open(t, m.File, unix.O_RDWR)
		two := open(t, m.File, unix.O_RDWR)
		reader := open(t, m.File, unix.O_RDONLY)
		step := func(what string, want int64, work func()) {
			t.Helper()
			h.Equal(t, "commits at "+what, m.Commits(work), want)
		}
		step("an fsync with nothing written", 0, one.sync)
		step("a write, and a while after", 0, func() {
			one.write(0, []byte("a"))
			time.Sleep(300 * time.Millisecond)
		})
		if s := m.Status(); s.UncommittedBytes == 0 {
			t.Errorf("status misses the open transaction: %+v", s)
		}
		step("the close of a dup", 0, func() {
			dup, err := unix.Dup(one.fd)
			h.Must(t, err)
			h.Must(t, unix.Close(dup))
		})
		h.WantFile(t, m.FileOnNewClient(), nil)
		step("another handle's fsync", 1, two.sync)
		h.Equal(t, "uncommitted bytes", m.Status().UncommittedBytes, 0)
		step("fdatasync", 1, func() {
			one.write(1, []byte("b"))
			h.Must(t, unix.Fdatasync(one.fd))
		})
		step("a release that leaves a writer", 0, func() {
			one.write(2, []byte("c"))
			one.close()
		})
		step("the last writer's release", 1, two.close)
		step("a release with nothing written", 0, func() { open(t, m.File, unix.O_RDWR).close() })
		step("an O_SYNC write", 1, func() {
			one = open(t, m.File, unix.O_RDWR|unix.O_SYNC)
			one.write(3, []byte("d"))
		})
		one.close()
		reader.close()
		step("a truncate by name", 1, func() { h.Must(t, os.Truncate(m.File, 5)) })
		m.WantEverywhere([]byte("abcd\x00"))
	}, "--push-interval", "10ms")
}

func TestForcedUnmountCommits(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t))
	f := open(t, m.File, unix.O_RDWR)
	f.write(0, []byte("never synced"))
	m.Do("unmount", "--force")
	h.WantFile(t, m.OnNewClient().File, []byte("never synced"))
}

func TestFsyncWithoutCloseReplicates(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		follower := m.OnNewClient()
		f := open(t, m.File, unix.O_RDWR)
		f.write(0, []byte("synced"))
		f.sync()
		f.write(6, []byte(" and not"))
		h.AwaitFile(t, follower.File, []byte("synced"))
	})
}

func TestStoresAfterCloseAreCommitted(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		want := make([]byte, 3*h.Page+10)
		f := open(t, m.File, unix.O_RDWR)
		f.truncate(int64(len(want)))
		mapping := f.mmap(len(want), unix.PROT_READ|unix.PROT_WRITE)
		f.close()
		store := func(at int, text string) {
			copy(mapping[at:], text)
			copy(want[at:], text)
		}
		store(h.Page-3, "with msync")
		h.Must(t, unix.Msync(mapping, unix.MS_SYNC))
		h.WantFile(t, m.FileOnNewClient(), want)
		store(3*h.Page, "without")
		h.Must(t, unix.Munmap(mapping))
		m.Remount()
		m.WantEverywhere(want)
	})
}

// The kernel sends RELEASE after close has returned, so the push races with it.
func TestPushIncludesACopyJustClosed(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--sync", "off")
	source := filepath.Join(h.TempDir(t), "source")
	rounds := h.Scale(40, 1000)
	for i := range rounds {
		h.Must(t, os.WriteFile(source, h.Random(uint64(i), 5000+i), 0o644))
		h.Exec(t, "cp", source, m.File)
		m.Push()
	}
	log := m.Client.Log(m.Volume)
	h.Equal(t, "remote commits", len(log), rounds)
	for i, commit := range log {
		h.Equal(t, fmt.Sprint("size at LSN ", commit.LSN), commit.SizeBytes, int64(5000+rounds-1-i))
	}
}

// RELEASE may also arrive after the next OPEN. Its commit must then not be lost, and
// must not include half of the next writer's work.
func TestEachCloseIsOneWholeCommit(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t), "--sync", "off")
	const rounds = 300
	h.Equal(t, "commits", m.Commits(func() {
		for i := range rounds {
			f := open(t, m.File, unix.O_WRONLY)
			f.write(0, fmt.Append(nil, i))
			f.write(h.Page, fmt.Append(nil, i))
			f.close()
		}
	}), rounds)
}

func TestKilledWriterCommits(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	writer := h.Start(t, exec.Command("sh", "-c", `exec 3>"$0" && printf half >&3 && echo written && exec cat`, m.File))
	writer.Expect("written")
	writer.Kill()
	m.WantEverywhere([]byte("half"))
}

// On a single-file mount, the daemon does not serve SQLite's journal. So only the
// rules for generic files keep the pages of an unfinished transaction from other
// clients.
func TestNoCommitBesideAHotJournal(t *testing.T) {
	t.Parallel()
	m := h.NewFileMount(t, h.DirRemote(t))
	h.SQL(t, m.File, "create table t(n, pad)", "insert into t select 1, randomblob(1000) from generate_series(1, 500)")
	want := h.ReadFile(t, m.File)
	// With synchronous=off no fsync of the file comes between the spill and the kill.
	db := h.OpenSQLite(t, m.File, "pragma synchronous=off", "pragma cache_size=5", "begin", "update t set n = 2")
	if h.Diff(h.ReadFile(t, m.File), want) == nil {
		t.Fatal("the transaction did not spill")
	}
	h.Equal(t, "commits at the kill", m.Commits(db.Kill), 0)
	h.WantFile(t, m.FileOnNewClient(), want)
	m.Remount()
	h.WantFile(t, m.FileOnNewClient(), want)
	h.WantSQL(t, m.File, "select sum(n) from t", "500")
	h.WantSQL(t, m.FileOnNewClient(), "select sum(n) from t; pragma integrity_check", "500\nok")
}

func TestRemountShowsTheLastWrite(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	for i := range 50 {
		h.Sh(t, `printf %s "$2" > "$1"`, m.File, fmt.Sprint("round ", i))
		m.Remount()
		h.WantFile(t, m.File, fmt.Append(nil, "round ", i))
	}
}

func TestMountAgainOnADeadMount(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		f := open(t, m.File, unix.O_RDWR)
		f.write(0, []byte("synced"))
		f.sync()
		f.write(3, h.Random(1, 2*h.MiB))
		m.Crash()
		m.WantEverywhere([]byte("synced"))
	}, "--sync", "off")
}

// A signal to the caller makes the kernel interrupt its request.
func TestSignalsFailNoFetchOrCommit(t *testing.T) {
	first := h.NewMount(t, h.ServerRemote(t))
	want := h.Random(1, 8*h.MiB)
	h.WriteFile(t, first.File, want)
	first.Push()
	m := first.OnNewClient("--durability", "remote")
	f := open(t, m.File, unix.O_RDWR)

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := unix.Gettid()
	stop := make(chan struct{})
	defer close(stop)
	go func() {
		for {
			select {
			case <-stop:
				return
			case <-time.After(200 * time.Microsecond):
				_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
			}
		}
	}()
	for i := range 20 {
		at := (i*7%20)*400*h.KiB + 1
		f.write(int64(at), []byte("part of an absent page"))
		copy(want[at:], "part of an absent page")
		f.sync()
		h.Must(t, h.Diff(f.read(int64(at)+200*h.KiB, 100), want[at+200*h.KiB:][:100]))
	}
	h.WantFile(t, m.OnNewClient().File, want)
}
