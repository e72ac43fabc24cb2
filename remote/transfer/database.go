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
)

// The bytes that SQLite locks, in the database and in its -shm file.
const (
	pendingByte  = 1 << 30
	reservedByte = pendingByte + 1
	sharedFirst  = pendingByte + 2
	sharedSize   = 510
	// A reader of the main file alone shares firstReadMark, and a checkpoint
	// needs it to itself.
	firstReadMark = 123

	walHeaderSize = 32
	lockPatience  = 5 * time.Second
)

var (
	sqliteMagic  = []byte("SQLite format 3\x00")
	journalMagic = []byte{0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7}
	duckDBMagic  = []byte("DUCK")
)

// guardDatabase takes the locks of one of SQLite's readers, and then checks
// that no side file holds a part of the database.
func (s *Source) guardDatabase(ctx context.Context) error {
	header := make([]byte, len(sqliteMagic))
	_, _ = s.file.ReadAt(header, 0) // a file that is too short is no database
	if bytes.HasPrefix(header[8:], duckDBMagic) && sizeOf(s.path+".wal") > 0 {
		return fmt.Errorf("%s.wal holds commits that the file lacks: close the database, and run `duckdb %[1]s checkpoint` first", s.path)
	}
	// A new database has no header until its first commit ends.
	if !bytes.Equal(header, sqliteMagic) && !s.hasJournal() && sizeOf(s.path+"-wal") <= walHeaderSize {
		return nil
	}
	if err := s.lockShared(ctx); err != nil {
		return err
	}
	// A live writer's journal does no harm: under our lock it cannot touch the file.
	if s.hasJournal() && !s.writerAlive() && s.hasJournal() {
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

// hasJournal takes a journal that cannot be read for one that is in use.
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

func (s *Source) writerAlive() bool {
	probe := unix.Flock_t{Type: unix.F_WRLCK, Start: reservedByte, Len: 1}
	return unix.FcntlFlock(s.file.Fd(), unix.F_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}

func (s *Source) lockShared(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, lockPatience,
		fmt.Errorf("%s is locked by a writer: try again once its transaction has ended, or it has closed the database", s.path))
	defer cancel()
	// Holding the pending byte meanwhile gives way to a writer that is waiting.
	if err := share(ctx, s.file, pendingByte, 1); err != nil {
		return err
	}
	if err := share(ctx, s.file, sharedFirst, sharedSize); err != nil {
		return err
	}
	if err := unix.FcntlFlock(s.file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: pendingByte, Len: 1}); err != nil {
		return err
	}
	// With no -shm to lock, a checkpoint is noticed afterwards, by checkStill.
	var err error
	if s.shm, err = os.Open(s.path + "-shm"); err != nil {
		return nil
	}
	return share(ctx, s.shm, firstReadMark, 1)
}

func share(ctx context.Context, f *os.File, start, length int64) error {
	for {
		err := unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: start, Len: length})
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES) {
			return fmt.Errorf("lock %s: %w", f.Name(), err)
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(2 * time.Millisecond):
		}
	}
}
