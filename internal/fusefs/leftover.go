//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"graft/internal/sqlite"
)

// takeOver deals with what the last mount left, before this one serves.
func (m *Mount) takeOver() (err error) {
	m.txMu.Lock()
	defer m.txMu.Unlock()
	if err := os.MkdirAll(m.side, 0o700); err != nil {
		return err
	}
	if m.memo, err = loadMemo(m.volume, m.opts.Name); err != nil {
		return err
	}
	if err := m.clearScratchLocked(m.memo.Name); err != nil {
		return err
	}
	if err := m.bringJournals(); err != nil {
		return err
	}
	if _, err := os.Lstat(filepath.Join(m.side, m.opts.Name)); err == nil && !m.single {
		return fmt.Errorf("the volume has a side file named %q, which this mount would hide; choose another --name", m.opts.Name)
	}
	m.memo.Name, m.memo.Boot, m.memo.Beside = m.opts.Name, bootID(), ""
	if m.single {
		m.memo.Beside = m.opts.Path
	}
	if err := m.saveMemo(); err != nil {
		return err
	}
	return m.openScratchLocked()
}

// clearScratchLocked deletes SQLite's scratch files, once it has taken what the
// WAL holds. A journal is void: the transaction that it would undo is lost
// with the mount.
func (m *Mount) clearScratchLocked(name string) error {
	var found []string
	for _, suffix := range suffixes {
		path := filepath.Join(m.side, name+suffix)
		if _, err := os.Lstat(path); err == nil {
			found = append(found, path)
		}
	}
	if len(found) == 0 {
		return nil
	}
	ours, err := hasJournalHeader(filepath.Join(m.side, name+suffixes[journalKind]))
	if _, followed := sqlite.ParseCursor(m.volume.Note()); err == nil && !ours {
		if ours = followed; !ours {
			_, ours, err = readHeader(m.volume)
		}
	}
	if err != nil || !ours {
		return err
	}
	if err := m.seizeWAL(filepath.Join(m.side, name+suffixes[walKind])); err != nil {
		return err
	}
	for _, path := range found {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// seizeWAL unlinks a WAL and commits its tail. Under passthrough, a program
// that has it open can go on committing to it with no daemon, so it is made
// immutable; the flag comes after the unlink, which it would forbid.
func (m *Mount) seizeWAL(path string) error {
	f, err := openFile(path, syscall.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer f.Close()
	held := openElsewhere(f)
	if held {
		if err := setImmutable(f, true); err != nil {
			return fmt.Errorf("a program still has %s of the last mount open, and cannot be stopped from writing to it (%w); end that program first",
				filepath.Base(path), err)
		}
	}
	_ = setImmutable(f, false) // where it fails, the flag is not set

	setAside := m.takeTail(f)
	if setAside != nil && !errors.Is(setAside, errUnrelated) {
		return setAside
	}
	if setAside != nil {
		if err := m.setAside(f); err != nil {
			return err
		}
	}
	if err := os.Remove(path); err != nil || !held {
		return err
	}
	if err := setImmutable(f, true); err != nil || setAside != nil {
		return err
	}
	return m.takeTail(f)
}

var errUnrelated = errors.New("the WAL does not continue the volume's log")

// takeTail commits the valid transactions that follow the newest commit's note.
func (m *Mount) takeTail(f *os.File) error {
	var wal sqlite.WAL
	if valid, err := wal.Reopen(f); !valid {
		return err
	}
	noted, _ := sqlite.ParseCursor(m.volume.Note())
	reached := wal.Start == noted
	for cursor := wal.Start; ; {
		t, ok, err := wal.Next(cursor, sqlite.AllFrames)
		if err == nil && ok && reached {
			if ok, err = wal.Replay(t, m.volume); ok {
				err = m.volume.Truncate(t.Length)
			}
			if ok && err == nil {
				err = m.volume.Commit(t.End.Bytes())
			}
			m.volume.Rollback()
		}
		switch {
		case err != nil:
			return err
		case ok:
			cursor, reached = t.End, reached || t.End == noted
		// After a power cut the file may be any older state of itself, and
		// what an fsync acknowledged is in the log.
		case reached || cursor == wal.Start || m.memo.Boot != bootID():
			return m.volume.Persist()
		default:
			return errUnrelated
		}
	}
}

func (m *Mount) asideDir() string { return filepath.Join(m.volume.Dir(), "aside") }

func (m *Mount) setAside(f *os.File) error {
	if err := os.MkdirAll(m.asideDir(), 0o700); err != nil {
		return err
	}
	path := filepath.Join(m.asideDir(), time.Now().UTC().Format("20060102T150405.000Z-")+filepath.Base(f.Name()))
	m.log.Warn("keeping a WAL that does not continue the volume's log", "file", path)
	return errors.Join(copyDurably(f, path), syncDir(m.volume.Dir()))
}

func copyDurably(from io.ReaderAt, to string) error {
	return writeDurably(to, func(w io.Writer) error {
		_, err := io.Copy(w, io.NewSectionReader(from, 0, math.MaxInt64))
		return err
	})
}

// openElsewhere tells by a lease, which is granted only to a file's sole user.
// Where leases do not work, only root can have used passthrough.
func openElsewhere(f *os.File) bool {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
	if err == nil {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // closing ends it too
		return false
	}
	return ownUID == 0
}

func setImmutable(f *os.File, on bool) error {
	const immutable = 0x10 // FS_IMMUTABLE_FL
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	if err != nil || on == (flags&immutable != 0) {
		return err
	}
	return unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags^immutable))
}
