//go:build linux

package journals

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"graft/fusefs/internal/durable"
	"graft/fusefs/internal/tracker"
)

// A new mount uses the functions in this file on the journals of the last one.
// With FUSE passthrough, a program that opened a journal through that mount can
// still write to it, although that mount's daemon is gone.

// RenameIrregular moves out of the way any side file that is not a regular file,
// but has the name of the journal, WAL or wal-index of the named database.
func (j *Files) RenameIrregular(database string) error {
	for _, kind := range tracker.SideKinds {
		name := database + kind.Suffix()
		stat, err := j.Side.Lstat(name)
		if err != nil || stat.Mode&unix.S_IFMT == unix.S_IFREG {
			continue
		}
		newName := fmt.Sprintf("not-a-file-%d%s", stat.Ino, kind.Suffix())
		j.Log.Warn("renaming what is no regular file but has a name of SQLite's", "from", name, "to", newName)
		if err := j.Side.Rename(name, newName, unix.RENAME_NOREPLACE); err != nil {
			return err
		}
	}
	return nil
}

// ReplaceIfOpen replaces a side file with a copy, if another program has it open.
// That program can then no longer change what this mount sees.
func (j *Files) ReplaceIfOpen(name string) error {
	f, err := j.Side.Open(name, os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	shared := isOpenElsewhere(f)
	if err := f.Close(); err != nil || !shared {
		return err
	}
	stat, err := j.Side.Lstat(name)
	if err != nil {
		return err
	}
	copyPath := filepath.Join(string(j.Dir), "copy")
	makeCopy := func(f *os.File) error {
		return errors.Join(durable.CopyFile(copyPath, f), os.Chown(copyPath, int(stat.Uid), int(stat.Gid)), unix.Chmod(copyPath, stat.Mode&0o777))
	}
	installCopy := func() error {
		err := j.Side.At(name, func(dir int, name string) error { return unix.Renameat(unix.AT_FDCWD, copyPath, dir, name) })
		return errors.Join(err, j.Side.SyncDir("."))
	}
	err = j.readAndRetire(name, makeCopy, installCopy)
	// A copy is left over if the file was read a second time. It is the final content.
	if _, statErr := os.Lstat(copyPath); err != nil || statErr != nil {
		return err
	}
	return installCopy()
}

// ReadAndRemove passes a side file to read, and removes it unless read fails. If
// another program has the file open, that program is stopped from writing to it,
// and read is called again with the final content.
func (j *Files) ReadAndRemove(name string, read func(*os.File) error) error {
	return j.readAndRetire(name, read, func() error { return j.Side.Unlink(name, 0) })
}

// readAndRetire is ReadAndRemove with the caller's way to unlink the file. It stops
// other writers by making the file immutable. An immutable file cannot be unlinked,
// so the flag is first only tried, and is set for good after the unlink.
func (j *Files) readAndRetire(name string, read func(*os.File) error, unlink func() error) error {
	f, err := j.Side.Open(name, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	shared := isOpenElsewhere(f)
	if shared {
		if err := setImmutable(f, true); err != nil {
			return fmt.Errorf("a program still has %s of the last mount open, and cannot be stopped from writing to it (%w); end that program first", name, err)
		}
	}
	_ = setImmutable(f, false) // if the flag cannot be changed, it was never set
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

// SetAside keeps a copy of a WAL that cannot be replayed, where a person can find it.
func (j *Files) SetAside(wal io.ReaderAt, name string) error {
	if err := os.MkdirAll(j.Dir.AsidePath(), 0o700); err != nil {
		return err
	}
	path := filepath.Join(j.Dir.AsidePath(), time.Now().UTC().Format("20060102T150405.000Z-")+name)
	j.Log.Warn("keeping a WAL that does not continue the volume's log", "file", path)
	return errors.Join(durable.CopyFile(path, wal), durable.SyncDir(string(j.Dir)))
}

// isOpenElsewhere tries F_SETLEASE, which Linux grants only to a file's sole user.
// The call also fails where it is not supported. Only root can have used
// passthrough, so for other users a failure is no cause for concern.
func isOpenElsewhere(f *os.File) bool {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
	if err == nil {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // closing the file releases it too
		return false
	}
	return os.Geteuid() == 0
}

func setImmutable(f *os.File, on bool) error {
	const immutable = 0x10 // FS_IMMUTABLE_FL
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	if err != nil || on == (flags&immutable != 0) {
		return err
	}
	return unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags^immutable))
}
