package sqlite

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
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

// A BusyError is a transaction that did not end in time.
type BusyError struct {
	// Holder is a process whose lock was in the way. It is zero for a lock that
	// belongs to an open file, or to a process outside this pid namespace.
	Holder int
}

func (*BusyError) Error() string { return "a transaction is open" }

// An Exclusion keeps all connections to a database between transactions.
type Exclusion struct {
	db, shm  *os.File
	deadline time.Time
	// index is the start of the wal-index as it was found, once it was spoilt.
	index []byte
}

// Exclude holds back new transactions, and waits that long for open ones.
func Exclude(path string, patience time.Duration) (*Exclusion, error) {
	db, err := OpenRegular(path, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	x := &Exclusion{db: db, deadline: time.Now().Add(patience)}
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
	if connected, err := held(shm, connectedByte, 1); err != nil || !connected {
		if err := errors.Join(err, shm.Close()); err != nil {
			return err
		}
		return x.excludeRollback(path)
	}
	x.shm = shm
	return x.excludeWAL()
}

// excludeRollback leaves RESERVED alone: a reader that found it held would take
// a dead writer's journal for a live one's, and read the torn database.
func (x *Exclusion) excludeRollback(path string) error {
	if err := x.lock(x.db, unix.F_WRLCK, pendingByte, 1); err != nil {
		return err
	}
	ok, err := retry(x.deadline, func() (bool, error) {
		if ok, err := try(x.db, unix.F_WRLCK, sharedFirst, sharedSize); ok || err != nil {
			return ok, err
		}
		return false, x.checkWorthWaiting(path)
	})
	if ok || err != nil {
		return err
	}
	return busy(x.db, unix.F_WRLCK, sharedFirst, sharedSize)
}

// checkWorthWaiting fails for a writer, which needs PENDING to finish, and for
// a connection that has gone on to WAL mode, which keeps SHARED for life.
func (x *Exclusion) checkWorthWaiting(path string) error {
	writing, err := held(x.db, reservedByte, 1)
	if err != nil {
		return err
	}
	if writing {
		return busy(x.db, unix.F_WRLCK, reservedByte, 1)
	}
	if shm := connectedIndex(path); shm != nil {
		defer shm.Close()
		return busy(shm, unix.F_WRLCK, connectedByte, 1)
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
	// Readers share a few locks, so busy ones would never all let go at once,
	// and WAL mode has no PENDING. But while the header's copies differ and the
	// writer's lock is held, new readers wait.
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

// Release lets transactions start again. If the database has changed, its WAL
// must have been emptied.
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
	ok, err := retry(x.deadline, func() (bool, error) { return try(f, kind, start, length) })
	if ok || err != nil {
		return err
	}
	return busy(f, kind, start, length)
}

// busy is the error for a lock that could not be taken.
func busy(f *os.File, kind int16, start, length int64) error {
	lock, err := conflict(f, kind, start, length)
	if err != nil {
		return err
	}
	return &BusyError{Holder: max(int(lock.Pid), 0)}
}

// retry reports whether an attempt succeeded before the deadline.
func retry(deadline time.Time, attempt func() (bool, error)) (bool, error) {
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 2*time.Millisecond) {
		if ok, err := attempt(); ok || err != nil || time.Now().After(deadline) {
			return ok, err
		}
		time.Sleep(pause)
	}
}

// try takes a lock that belongs to the open file and not to the process.
func try(f *os.File, kind int16, start, length int64) (bool, error) {
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: start, Len: length})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	return err == nil, err
}
