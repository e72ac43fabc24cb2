package sqlite

import (
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// StrongestLock returns the strongest lock that any connection holds on the database's
// shared range. It takes no lock itself.
func StrongestLock(path string) (LockLevel, error) {
	db, err := OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return Unlocked, err
	}
	defer db.Close()
	// SQLite always locks the whole range, so all locks on it have the same type.
	lock, err := conflictingLock(db, unix.F_WRLCK, sharedFirst, sharedSize)
	switch {
	case err != nil || lock.Type == unix.F_UNLCK:
		return Unlocked, err
	case lock.Type == unix.F_RDLCK:
		return Shared, nil
	default:
		return Exclusive, nil
	}
}

// conflictingLock returns one lock that conflicts with the given lock. If there is none,
// the result has the type F_UNLCK.
func conflictingLock(f *os.File, kind int16, start, length int64) (unix.Flock_t, error) {
	lock := unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: start, Len: length}
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock)
	return lock, err
}

// WaitUntilIdle waits up to the timeout for a moment at which the database has no open
// transaction, and reports whether such a moment came. It takes no lock.
func WaitUntilIdle(path string, timeout time.Duration) (bool, error) {
	db, err := OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer db.Close()
	locked := func() (bool, error) { return isLocked(db, pendingByte, sharedFirst+sharedSize-pendingByte) }
	if shm := openIndexIfInUse(path); shm != nil {
		defer shm.Close()
		locked = func() (bool, error) { return isLocked(shm, writerByte, connectedByte-writerByte) }
	}
	return retryUntil(time.Now().Add(timeout), func() (bool, error) {
		busy, err := locked()
		return !busy && err == nil, err
	})
}

// openIndexIfInUse opens the -shm file if connections are using it, and otherwise returns
// nil.
func openIndexIfInUse(path string) *os.File {
	shm, err := OpenRegular(path+"-shm", os.O_RDONLY)
	if err != nil {
		return nil
	}
	if connected, _ := isLocked(shm, connectedByte, 1); !connected {
		_ = shm.Close() // nothing was written
		return nil
	}
	return shm
}

// isLocked reports whether a lock in the range is held through another open file.
func isLocked(f *os.File, start, length int64) (bool, error) {
	lock, err := conflictingLock(f, unix.F_WRLCK, start, length)
	return err == nil && lock.Type != unix.F_UNLCK, err
}

// HasWriter reports whether a connection may be writing to the database's WAL.
// It takes no lock.
func HasWriter(path string) (bool, error) {
	// With an exclusive lock, a connection takes none on the -shm file.
	if level, err := StrongestLock(path); level == Exclusive || err != nil {
		return true, err
	}
	shm := openIndexIfInUse(path)
	if shm == nil {
		return true, nil
	}
	defer shm.Close()
	return isLocked(shm, writerByte, 1)
}
