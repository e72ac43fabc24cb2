package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"graft/internal/retry"
)

// The bytes that SQLite locks, in the database and in its -shm file.
const (
	pendingByte  = 1 << 30
	reservedByte = pendingByte + 1
	sharedFirst  = pendingByte + 2
	sharedSize   = 510
	// In WAL mode, a reader that uses only the main file holds a shared lock on this byte
	// of the -shm file. A WAL checkpoint needs it exclusively.
	walReadLock0 = 123

	walHeaderSize = 32
	lockTimeout   = 5 * time.Second
)

var (
	sqliteMagic  = []byte("SQLite format 3\x00")
	journalMagic = []byte{0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7}
	duckDBMagic  = []byte("DUCK")
)

// lockDatabase makes sure that a source that is a database can be copied consistently.
// For SQLite it takes the locks that a reader takes, which keep writers out of the file
// until Close. It fails if a journal or a WAL holds a part of the database's state. It
// does nothing for other files.
func (s *Source) lockDatabase(ctx context.Context) error {
	header := make([]byte, len(sqliteMagic))
	_, _ = s.file.ReadAt(header, 0) // a file that is too short is no database
	if bytes.HasPrefix(header[8:], duckDBMagic) && sizeOf(s.path+".wal") > 0 {
		return fmt.Errorf("%s.wal holds commits that the file lacks: close the database, and run `duckdb %[1]s checkpoint` first", s.path)
	}
	// A new database has no header until its first commit ends, so a file with a journal
	// or a WAL also counts as a database.
	if !bytes.Equal(header, sqliteMagic) && !s.hasJournal() && sizeOf(s.path+"-wal") <= walHeaderSize {
		return nil
	}
	if err := s.lockShared(ctx); err != nil {
		return err
	}
	// The journal of a running writer is harmless, because our lock keeps that writer from
	// changing the file. The journal is checked a second time in case its writer rolled
	// back and unlocked between the first two checks.
	if s.hasJournal() && !s.hasLiveWriter() && s.hasJournal() {
		return fmt.Errorf("%s is torn until its hot journal %[1]s-journal is rolled back: run `sqlite3 %[1]s 'pragma quick_check'` first", s.path)
	}
	if sizeOf(s.path+"-wal") > walHeaderSize {
		return fmt.Errorf("%s-wal holds commits that the file may lack: run `sqlite3 %[1]s 'pragma wal_checkpoint(truncate)'` first, or import a copy made with .backup", s.path)
	}
	return nil
}

func sizeOf(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// hasJournal reports whether the database has a rollback journal with a valid header. A
// journal that we have no permission to read counts as one.
func (s *Source) hasJournal() bool {
	f, err := os.Open(s.path + "-journal")
	if err != nil {
		return errors.Is(err, fs.ErrPermission)
	}
	defer f.Close()
	magic := make([]byte, len(journalMagic))
	_, _ = f.ReadAt(magic, 0)
	return bytes.Equal(magic, journalMagic)
}

// hasLiveWriter reports whether another process holds SQLite's RESERVED lock.
func (s *Source) hasLiveWriter() bool {
	probe := unix.Flock_t{Type: unix.F_WRLCK, Start: reservedByte, Len: 1}
	return unix.FcntlFlock(s.file.Fd(), unix.F_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}

// lockShared takes SQLite's SHARED lock, and the lock that blocks WAL checkpoints.
func (s *Source) lockShared(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, lockTimeout,
		fmt.Errorf("%s is locked by a writer: try again once its transaction has ended, or it has closed the database", s.path))
	defer cancel()
	// Like SQLite, lock the pending byte first, so that a waiting writer goes before us.
	if err := readLock(ctx, s.file, pendingByte, 1); err != nil {
		return err
	}
	if err := readLock(ctx, s.file, sharedFirst, sharedSize); err != nil {
		return err
	}
	if err := unix.FcntlFlock(s.file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: pendingByte, Len: 1}); err != nil {
		return err
	}
	shm, err := os.Open(s.path + "-shm")
	if err != nil {
		// With no -shm file to lock, a WAL checkpoint cannot be prevented. If one happens,
		// checkUnchanged notices it afterwards.
		return nil
	}
	s.shm = shm
	return readLock(ctx, s.shm, walReadLock0, 1)
}

// readLock takes a shared lock on a range of bytes, retrying until ctx ends.
func readLock(ctx context.Context, f *os.File, start, length int64) error {
	for range retry.Attempts(ctx, retry.Backoff{First: 2 * time.Millisecond}) {
		err := unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: start, Len: length})
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES) {
			return fmt.Errorf("lock %s: %w", f.Name(), err)
		}
	}
	return context.Cause(ctx)
}
