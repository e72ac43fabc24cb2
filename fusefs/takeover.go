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
	"time"

	"golang.org/x/sys/unix"

	"graft"
	"graft/fusefs/internal/tracker"
)

// started is later than the death of any daemon that had this data directory.
var started = time.Now()

// takeOver deals with what the last mount left, before this one serves.
func (m *Mount) takeOver() error {
	last, err := loadMemo(m.volume, m.opts.Name)
	if err != nil {
		return err
	}
	m.memo = last
	m.memo.Databases = nil
	m.strays = findStrays(m.volume, last, m.log)
	rebooted := last.Boot != bootID()
	if err := m.clearLastJournals(last.Name, rebooted); err != nil {
		return err
	}
	if err := m.bringJournals(); err != nil {
		return err
	}
	stem := ""
	if !m.single {
		stem = m.opts.Name
		if _, err := m.side.lstat(stem); err == nil {
			return fmt.Errorf("the volume has a side file named %q, which this mount would hide; choose another --name", stem)
		}
		if err := m.vetJournals(stem); err != nil {
			return err
		}
	}
	crashed := last.found && !last.Clean
	m.memo.Outlived = !rebooted && (last.Outlived || crashed)
	m.memo.Name = m.opts.Name
	m.memo.Boot = bootID()
	m.memo.File = m.opts.Ownership.ofFile(last.File)
	m.memo.Dir = m.opts.Ownership.ofFolder(last.Dir)
	m.memo.Beside = ""
	if m.single {
		m.memo.Beside = m.opts.Path
	}
	if err := m.saveMemo(); err != nil {
		return err
	}
	m.tracker, err = tracker.New(m.trackerOptions(stem, rebooted))
	if errors.Is(err, graft.ErrDamaged) && hasDraft(m.volume) {
		return fmt.Errorf("%w; deleting %s goes back to the last commit", err, draftPath(m.volume))
	}
	if crashed {
		time.Sleep(time.Until(started.Add(attributesGone)))
	}
	return err
}

func (m *Mount) trackerOptions(stem string, rebooted bool) tracker.Options {
	opts := tracker.Options{
		Volume: trackedVolume{m.volume}, Journals: mountJournals{m, stem}, Store: trackerStore{m.volume},
		ReadOnly: m.opts.ReadOnly, RemoteDurability: m.opts.RemoteDurability, Rebooted: rebooted,
	}
	if m.single {
		opts.HotJournalOutside = func() (bool, error) { return hasJournalHeader(m.opts.Path + tracker.Journal.Suffix()) }
	}
	return opts
}

// clearLastJournals takes what the last mount's WAL holds, under the name that it had then.
func (m *Mount) clearLastJournals(stem string, rebooted bool) error {
	if err := m.vetJournals(stem); err != nil {
		return err
	}
	if err := tracker.ClearJournals(m.trackerOptions(stem, rebooted)); err != nil || !hasDraft(m.volume) {
		return err
	}
	return errors.Join(m.renew(stem+tracker.Journal.Suffix()), m.renew(stem+tracker.WAL.Suffix()))
}

// vetJournals renames whatever has one of SQLite's names and is no regular file.
func (m *Mount) vetJournals(stem string) error {
	for _, kind := range tracker.SideKinds {
		name := stem + kind.Suffix()
		stat, err := m.side.lstat(name)
		if err != nil || stat.Mode&unix.S_IFMT == unix.S_IFREG {
			continue
		}
		newName := fmt.Sprintf("not-a-file-%d%s", stat.Ino, kind.Suffix())
		m.log.Warn("renaming what is no regular file but has a name of SQLite's", "from", name, "to", newName)
		if err := m.side.rename(name, newName, unix.RENAME_NOREPLACE); err != nil {
			return err
		}
	}
	return nil
}

// renew puts a copy in the place of a side file that programs of an earlier
// mount may still write to.
func (m *Mount) renew(name string) error {
	f, err := m.side.open(name, os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	shared := openElsewhere(f)
	if err := f.Close(); err != nil || !shared {
		return err
	}
	stat, err := m.side.lstat(name)
	if err != nil {
		return err
	}
	copied := filepath.Join(m.volume.Dir(), "copy")
	install := func() error {
		err := m.side.at(name, func(dir int, name string) error { return unix.Renameat(unix.AT_FDCWD, copied, dir, name) })
		return errors.Join(err, m.side.syncDir("."))
	}
	err = seize(m.side, name, func(f *os.File) error {
		return errors.Join(copyDurably(f, copied), os.Chown(copied, int(stat.Uid), int(stat.Gid)), unix.Chmod(copied, stat.Mode&0o777))
	}, install)
	if _, statErr := os.Lstat(copied); err != nil || statErr != nil {
		return err
	}
	return install()
}

// seize reads a side file, and has unlink take its name. Under passthrough, a
// program that has it open can go on writing to it with no daemon. It is then
// made immutable, and read again. The flag comes after the unlink, which it
// would forbid.
func seize(side *sideDir, name string, read func(*os.File) error, unlink func() error) error {
	f, err := side.open(name, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	shared := openElsewhere(f)
	if shared {
		if err := setImmutable(f, true); err != nil {
			return fmt.Errorf("a program still has %s of the last mount open, and cannot be stopped from writing to it (%w); end that program first", name, err)
		}
	}
	_ = setImmutable(f, false) // where it fails, the flag is not set
	if err := read(f); err != nil {
		return err
	}
	if err := unlink(); err != nil || !shared {
		return err
	}
	if err := setImmutable(f, true); err != nil {
		return err
	}
	return read(f)
}

func (m *Mount) setAside(wal io.ReaderAt, name string) error {
	if err := os.MkdirAll(asideDir(m.volume), 0o700); err != nil {
		return err
	}
	path := filepath.Join(asideDir(m.volume), time.Now().UTC().Format("20060102T150405.000Z-")+name)
	m.log.Warn("keeping a WAL that does not continue the volume's log", "file", path)
	return errors.Join(copyDurably(wal, path), syncDir(m.volume.Dir()))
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
