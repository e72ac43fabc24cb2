package sqlite

import (
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// StrongestLock is the strongest lock that anyone holds on the database's
// shared range. It takes none itself.
func StrongestLock(path string) (LockLevel, error) {
	db, err := OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return Unlocked, err
	}
	defer db.Close()
	// SQLite locks the whole range, so the first lock that is found tells.
	lock, err := conflict(db, unix.F_WRLCK, sharedFirst, sharedSize)
	switch {
	case err != nil || lock.Type == unix.F_UNLCK:
		return Unlocked, err
	case lock.Type == unix.F_RDLCK:
		return Shared, nil
	default:
		return Exclusive, nil
	}
}

// conflict is one lock that stands in the way of the given one. Its type is
// F_UNLCK if none does.
func conflict(f *os.File, kind int16, start, length int64) (unix.Flock_t, error) {
	lock := unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: start, Len: length}
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock)
	return lock, err
}

// AwaitPause waits that long for a moment at which the database has no open
// transaction, and reports whether one came. It takes no lock.
func AwaitPause(path string, patience time.Duration) (bool, error) {
	db, err := OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer db.Close()
	locked := func() (bool, error) { return held(db, pendingByte, sharedFirst+sharedSize-pendingByte) }
	if shm := connectedIndex(path); shm != nil {
		defer shm.Close()
		locked = func() (bool, error) { return held(shm, writerByte, connectedByte-writerByte) }
	}
	return retry(time.Now().Add(patience), func() (bool, error) {
		busy, err := locked()
		return !busy && err == nil, err
	})
}

// connectedIndex opens the -shm file if connections use it, and is nil otherwise.
func connectedIndex(path string) *os.File {
	shm, err := OpenRegular(path+"-shm", os.O_RDONLY)
	if err != nil {
		return nil
	}
	if connected, _ := held(shm, connectedByte, 1); !connected {
		_ = shm.Close() // nothing was written
		return nil
	}
	return shm
}

// held reports whether someone else has a lock in the range.
func held(f *os.File, start, length int64) (bool, error) {
	lock, err := conflict(f, unix.F_WRLCK, start, length)
	return err == nil && lock.Type != unix.F_UNLCK, err
}

// HasWriter reports whether a connection may be writing to the database's WAL.
// It takes no lock.
func HasWriter(path string) (bool, error) {
	// With an exclusive lock, a connection takes none on the -shm file.
	if level, err := StrongestLock(path); level == Exclusive || err != nil {
		return true, err
	}
	shm := connectedIndex(path)
	if shm == nil {
		return true, nil
	}
	defer shm.Close()
	return held(shm, writerByte, 1)
}
