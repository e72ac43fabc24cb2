package sqlite

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func emptyDatabase(t *testing.T) (string, *os.File) {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, "data")
	db, err := os.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return path, db
}

func TestOnlyARegularFileIsOpened(t *testing.T) {
	path, _ := emptyDatabase(t)
	err := errors.Join(os.Symlink(path, path+".link"), unix.Mkfifo(path+".fifo", 0o600),
		os.Mkdir(path+".dir", 0o700), os.Symlink(filepath.Dir(path), path+".up"))
	if err != nil {
		t.Fatal(err)
	}
	for suffix, want := range map[string]error{
		"":         nil,
		".link":    ErrNotRegular,
		".fifo":    ErrNotRegular,
		".dir":     ErrNotRegular,
		".up/data": unix.ENOTDIR,
		".missing": unix.ENOENT,
	} {
		f, err := OpenRegular(path+suffix, os.O_RDONLY)
		if !errors.Is(err, want) {
			t.Errorf("data%s: got %v, want %v", suffix, err, want)
		}
		if err == nil {
			f.Close()
		}
	}
}

func TestLocksAreSeenWithoutTakingOne(t *testing.T) {
	path, db := emptyDatabase(t)
	for kind, want := range map[int16]LockLevel{unix.F_UNLCK: Unlocked, unix.F_RDLCK: Shared, unix.F_WRLCK: Exclusive} {
		if ok, err := tryLock(db, kind, sharedFirst, sharedSize); !ok {
			t.Fatal("cannot lock:", err)
		}
		if got, err := StrongestLock(path); got != want || err != nil {
			t.Errorf("got level %d and %v, want %d", got, err, want)
		}
		if paused, err := WaitUntilIdle(path, 0); paused != (want == Unlocked) || err != nil {
			t.Errorf("at level %d: got a pause %t and %v", want, paused, err)
		}
	}
}

func TestTheLockOfAnOpenFileHasNoHolder(t *testing.T) {
	path, db := emptyDatabase(t)
	if ok, err := tryLock(db, unix.F_RDLCK, sharedFirst, sharedSize); !ok {
		t.Fatal("cannot lock:", err)
	}
	_, err := Exclude(path, 0)
	if busy, ok := errors.AsType[*BusyError](err); !ok || busy.Holder != 0 {
		t.Errorf("got %#v", err)
	}
}
