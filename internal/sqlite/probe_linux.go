package sqlite

import (
	"io"
	"os"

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
