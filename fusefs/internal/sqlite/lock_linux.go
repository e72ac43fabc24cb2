package sqlite

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"graft/internal/retry"
)

// The bytes that SQLite locks, in the database and in its -shm file.
const (
	pendingByte  = 0x40000000
	reservedByte = pendingByte + 1
	sharedFirst  = pendingByte + 2
	sharedSize   = 510

	writerByte       = 120
	checkpointerByte = 121
	firstReaderByte  = 123
	connectedByte    = 128
)

// A BusyError means that an open transaction did not end in time.
type BusyError struct {
	// Holder is the id of a process that holds a conflicting lock. It is zero if the lock
	// is an open file description lock, or the process is outside this pid namespace.
	Holder int
}

func (*BusyError) Error() string { return "a transaction is open" }

// An Exclusion holds SQLite's locks, so that no connection to a database can be in a
// transaction.
type Exclusion struct {
	db, shm  *os.File
	deadline time.Time
	// index is the original start of the wal-index. It is set once excludeWAL has made the
	// header invalid.
	index []byte
}

// Exclude blocks new transactions, and waits up to the timeout for open ones to end.
func Exclude(path string, timeout time.Duration) (*Exclusion, error) {
	db, err := OpenRegular(path, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	x := &Exclusion{db: db, deadline: time.Now().Add(timeout)}
	if err := x.acquire(path); err != nil {
		return nil, errors.Join(err, x.Release(false))
	}
	return x, nil
}

// WAL reports whether connections are open in WAL mode.
func (x *Exclusion) WAL() bool { return x.shm != nil }

func (x *Exclusion) acquire(path string) error {
	// With SHARED held, no closing connection can remove the -shm file.
	err := x.lock(x.db, unix.F_RDLCK, pendingByte, 1)
	if err == nil {
		err = x.lock(x.db, unix.F_RDLCK, sharedFirst, sharedSize)
	}
	if err == nil {
		err = x.lock(x.db, unix.F_UNLCK, pendingByte, 1)
	}
	if err != nil {
		return err
	}
	shm, err := OpenRegular(path+"-shm", os.O_RDWR)
	if IsAbsent(err) {
		return x.excludeRollback(path)
	}
	if err != nil {
		return err
	}
	if connected, err := isLocked(shm, connectedByte, 1); err != nil || !connected {
		if err := errors.Join(err, shm.Close()); err != nil {
			return err
		}
		return x.excludeRollback(path)
	}
	x.shm = shm
	return x.excludeWAL()
}

// excludeRollback takes PENDING and EXCLUSIVE, but not RESERVED. A reader that found
// RESERVED held would mistake a dead writer's journal for a live writer's, and would read
// the torn database.
func (x *Exclusion) excludeRollback(path string) error {
	if err := x.lock(x.db, unix.F_WRLCK, pendingByte, 1); err != nil {
		return err
	}
	ok, err := retryUntil(x.deadline, func() (bool, error) {
		if ok, err := tryLock(x.db, unix.F_WRLCK, sharedFirst, sharedSize); ok || err != nil {
			return ok, err
		}
		return false, x.checkWorthWaiting(path)
	})
	if ok || err != nil {
		return err
	}
	return busyError(x.db, unix.F_WRLCK, sharedFirst, sharedSize)
}

// checkWorthWaiting fails if waiting cannot succeed. That is so if there is a writer,
// because it needs PENDING to finish. It is also so if a connection has switched to WAL
// mode, because it then keeps SHARED until it closes.
func (x *Exclusion) checkWorthWaiting(path string) error {
	writing, err := isLocked(x.db, reservedByte, 1)
	if err != nil {
		return err
	}
	if writing {
		return busyError(x.db, unix.F_WRLCK, reservedByte, 1)
	}
	if shm := openIndexIfInUse(path); shm != nil {
		defer shm.Close()
		return busyError(shm, unix.F_WRLCK, connectedByte, 1)
	}
	return nil
}

func (x *Exclusion) excludeWAL() error {
	if err := x.lock(x.shm, unix.F_RDLCK, connectedByte, 1); err != nil {
		return err
	}
	for _, at := range []int64{checkpointerByte, writerByte} {
		if err := x.lock(x.shm, unix.F_WRLCK, at, 1); err != nil {
			return err
		}
	}
	// Readers share a few locks, so busy readers might never release all of them at once,
	// and WAL mode has no PENDING lock to stop new readers. But new readers do wait while
	// the two copies of the wal-index header differ and the writer's lock is held. So one
	// byte of the second copy is flipped.
	index := make([]byte, indexSize)
	ok, err := readFull(x.shm, index, 0)
	if ok {
		x.index = index
		_, err = x.shm.WriteAt([]byte{^index[indexSumAt]}, IndexHeaderSize+indexSumAt)
	}
	for at := int64(firstReaderByte); at < firstReaderByte+readMarks && err == nil; at++ {
		err = x.lock(x.shm, unix.F_WRLCK, at, 1)
	}
	return err
}

// Release lets transactions start again. If changed is true, it resets the wal-index, and
// the caller must already have emptied the WAL.
func (x *Exclusion) Release(changed bool) error {
	var err error
	if x.index != nil {
		if changed {
			x.index = emptyIndex(x.index)
			_, err = x.shm.WriteAt(x.index[2*IndexHeaderSize:], 2*IndexHeaderSize)
		}
		_, headerErr := x.shm.WriteAt(x.index[:2*IndexHeaderSize], 0)
		err = errors.Join(err, headerErr)
	}
	if x.shm != nil {
		err = errors.Join(err, x.shm.Close())
	}
	return errors.Join(err, x.db.Close())
}

func (x *Exclusion) lock(f *os.File, kind int16, start, length int64) error {
	ok, err := retryUntil(x.deadline, func() (bool, error) { return tryLock(f, kind, start, length) })
	if ok || err != nil {
		return err
	}
	return busyError(f, kind, start, length)
}

// busyError returns the error for a lock that could not be taken.
func busyError(f *os.File, kind int16, start, length int64) error {
	lock, err := conflictingLock(f, kind, start, length)
	if err != nil {
		return err
	}
	return &BusyError{Holder: max(int(lock.Pid), 0)}
}

// retryUntil repeats the attempt until it succeeds or returns an error, or the deadline
// passes.
func retryUntil(deadline time.Time, attempt func() (bool, error)) (ok bool, err error) {
	backoff := retry.Backoff{First: 50 * time.Microsecond, Max: 2 * time.Millisecond}
	for range retry.Attempts(context.Background(), backoff) {
		ok, err = attempt()
		if ok || err != nil || time.Now().After(deadline) {
			break
		}
	}
	return ok, err
}

// tryLock takes an open file description lock without waiting. Such a lock belongs to the
// open file, not to the process.
func tryLock(f *os.File, kind int16, start, length int64) (bool, error) {
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: start, Len: length})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	return err == nil, err
}
