//go:build linux

package helper

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"graft/fusefs/internal/sqlite"
)

// maxWarmBytes is how much of a file Warm reads.
const maxWarmBytes = 16 << 20

// A LockRequest names a database, and how long to wait for its transactions.
// It is exported for net/rpc.
type LockRequest struct {
	Path    string
	Timeout time.Duration
}

// A LockResult is the outcome of an attempt to take SQLite's locks.
type LockResult struct {
	// Busy says that the locks were not taken.
	Busy bool
	// Holder, if Busy, is the process that was in the way, or zero if that is unknown.
	Holder int
	// WAL says that the locks are those of WAL mode.
	WAL bool
	// Waited is how long the attempt took.
	Waited time.Duration
	// ID identifies the locks in an UnlockRequest.
	ID int
}

// An UnlockRequest releases the locks of a LockResult. It is exported for net/rpc.
type UnlockRequest struct {
	ID int
	// Changed says that the database was changed under the locks.
	Changed bool
}

// A service runs in the helper. Client documents its methods.
type service struct {
	mu     sync.Mutex // guards the fields below
	held   map[int]*sqlite.Exclusion
	lastID int
}

func newService() *service { return &service{held: map[int]*sqlite.Exclusion{}} }

func (*service) Stat(path string, exists *bool) error {
	_, err := os.Stat(path)
	*exists = err == nil
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (*service) Sync(path string, _ *bool) error {
	f, err := sqlite.OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Touch omits the access time. If both times were set, inotify would report a
// change of attributes and no write.
func (*service) Touch(path string, _ *bool) error {
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_NOW}}, unix.AT_SYMLINK_NOFOLLOW)
}

func (*service) Warm(path string, _ *bool) error {
	f, err := sqlite.OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, io.LimitReader(f, maxWarmBytes))
	return errors.Join(err, f.Close())
}

func (*service) LockLevel(path string, level *sqlite.LockLevel) error {
	var err error
	*level, err = sqlite.StrongestLock(path)
	return err
}

func (*service) HasWriter(path string, writing *bool) error {
	var err error
	*writing, err = sqlite.HasWriter(path)
	return err
}

func (*service) WaitUntilIdle(request LockRequest, idle *bool) error {
	var err error
	*idle, err = sqlite.WaitUntilIdle(request.Path, request.Timeout)
	if sqlite.IsAbsent(err) {
		return nil
	}
	return err
}

func (s *service) Lock(request LockRequest, result *LockResult) error {
	began := time.Now()
	locks, err := sqlite.Exclude(request.Path, request.Timeout)
	result.Waited = time.Since(began)
	if busy, ok := errors.AsType[*sqlite.BusyError](err); ok {
		result.Busy = true
		result.Holder = busy.Holder
		return nil
	}
	if sqlite.IsAbsent(err) {
		result.Busy = true
		return nil
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastID++
	s.held[s.lastID] = locks
	result.ID = s.lastID
	result.WAL = locks.WAL()
	return nil
}

func (s *service) Unlock(request UnlockRequest, _ *bool) error {
	s.mu.Lock()
	locks := s.held[request.ID]
	delete(s.held, request.ID)
	s.mu.Unlock()
	return locks.Release(request.Changed)
}
