//go:build linux

package helper

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"graft/fusefs/internal/sqlite"
)

// TestMain lets the test binary serve as its own helper.
func TestMain(m *testing.M) {
	Main()
	os.Exit(m.Run())
}

// The byte range of a database on which SQLite takes its shared and exclusive locks.
const (
	sharedRangeStart  = 1<<30 + 2
	sharedRangeLength = 510
)

func newDatabase(t *testing.T) *os.File {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	f, err := os.Create(filepath.Join(dir, "db"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func setLock(f *os.File, lockType int16) error {
	return unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: lockType, Start: sharedRangeStart, Len: sharedRangeLength})
}

func TestStatTellsMissingFromPresent(t *testing.T) {
	var c Client
	path := newDatabase(t).Name()
	for path, want := range map[string]bool{path: true, path + "-missing": false} {
		if exists, err := c.Stat(path); exists != want || err != nil {
			t.Errorf("%s: got %v, %v", path, exists, err)
		}
	}
}

func TestLocksAreHeldOnlyDuringTheCall(t *testing.T) {
	var c Client
	db := newDatabase(t)
	failure := errors.New("failure")
	err := c.WithLocks(db.Name(), time.Second, func(result LockResult) error {
		if result.Busy || setLock(db, unix.F_RDLCK) == nil {
			t.Errorf("a reader is not kept out: %+v", result)
		}
		if !c.IsHelper(uint32(running.pid.Load())) || c.IsHelper(uint32(os.Getpid())) {
			t.Error("the helper's thread is not told from others")
		}
		return failure
	})
	if !errors.Is(err, failure) {
		t.Errorf("got the error %v", err)
	}
	if err := setLock(db, unix.F_RDLCK); err != nil {
		t.Errorf("the locks were not released: %v", err)
	}
}

func TestBusyResultNamesTheReader(t *testing.T) {
	var c Client
	db := newDatabase(t)
	if err := setLock(db, unix.F_RDLCK); err != nil {
		t.Fatal(err)
	}
	if level, err := c.LockLevel(db.Name()); level != sqlite.Shared || err != nil {
		t.Errorf("the lock level is %v, %v", level, err)
	}
	var got LockResult
	err := c.WithLocks(db.Name(), time.Millisecond, func(result LockResult) error {
		got = result
		return nil
	})
	if err != nil || !got.Busy || got.Holder != os.Getpid() {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestDeadHelperIsReplaced(t *testing.T) {
	var c Client
	Ensure()
	first := running.pid.Load()
	if first == 0 {
		t.Fatal("no helper was started")
	}
	if err := unix.Kill(int(first), unix.SIGKILL); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if _, err := c.Stat("/"); err == nil && running.pid.Load() != first {
			return
		}
	}
	t.Error("no new helper answers")
}
