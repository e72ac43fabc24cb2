package simdisk

import (
	"errors"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newFile returns a disk with the empty file /f, whose name is durable.
func newFile(t *testing.T) (*Disk, vfs.File) {
	disk := New()
	f, err := disk.Create("/f", vfs.WriteCategoryUnspecified)
	must(t, err)
	if len(disk.AfterPowerCut(0, 0).Files("/")) > 0 {
		t.Fatal("an unsynced name has survived a power cut")
	}
	dir, err := disk.OpenDir("/")
	must(t, err)
	must(t, dir.Sync())
	return disk, f
}

func wantContent(t *testing.T, disk *Disk, want string) {
	t.Helper()
	if got := string(disk.Files("/")["/f"]); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestUnsyncedBytesSurviveAKillButNotAPowerCut(t *testing.T) {
	disk, f := newFile(t)
	_, err := f.Write([]byte("a"))
	must(t, errors.Join(err, f.Sync()))
	_, err = f.Write([]byte("b"))
	must(t, err)
	wantContent(t, disk.AfterKill(), "ab")
	wantContent(t, disk.AfterKill().AfterPowerCut(0, 0), "a")
	wantContent(t, disk.AfterPowerCut(0, 1), "ab")
}

func TestLaterSyncDoesNotSaveWhatAFailedSyncLost(t *testing.T) {
	disk, f := newFile(t)
	_, err := f.Write([]byte("a"))
	must(t, err)
	disk.SetHook(func(Op, string) error { return syscall.EIO })
	if err := f.Sync(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("got %v", err)
	}
	disk.SetHook(nil)
	must(t, f.Sync())
	wantContent(t, disk.AfterPowerCut(0, 0), "\x00")
}
