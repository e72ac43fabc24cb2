//go:build linux

package fusefs

import (
	"cmp"
	"errors"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A sideDir is the directory that backs the side files. Users of the mount choose
// what lies in it, and the daemon may be root. So every access stays beneath it
// and follows no symbolic link, and only regular files are opened. Paths are
// relative to it, and "." is the directory itself.
type sideDir struct {
	root *os.File
	// conn keeps the descriptor's number from being reused under a system call.
	conn syscall.RawConn
}

func openSideDir(path string) (*sideDir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	return openExistingSideDir(path)
}

func openExistingSideDir(path string) (*sideDir, error) {
	root, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	conn, err := root.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return &sideDir{root, conn}, nil
}

func (d *sideDir) close() { _ = d.root.Close() } // nothing is buffered

// at runs a system call on the path's last name, in the directory that has it.
func (d *sideDir) at(path string, call func(dir int, name string) error) (err error) {
	closed := d.conn.Control(func(root uintptr) { err = descend(int(root), path, call) })
	return cmp.Or(closed, err)
}

func descend(dir int, path string, call func(dir int, name string) error) error {
	name, rest, more := strings.Cut(path, "/")
	if name == ".." {
		return unix.EPERM
	}
	if !more {
		return call(dir, name)
	}
	child, err := unix.Openat(dir, name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(child)
	return descend(child, rest, call)
}

// openAny spares a file the system calls by which os.OpenFile finds that it
// cannot be polled.
func (d *sideDir) openAny(path string, flags int) (*os.File, error) {
	var fd int
	err := d.at(path, func(dir int, name string) (err error) {
		fd, err = unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		return err
	})
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

// create makes a regular file.
func (d *sideDir) create(path string) (*os.File, error) {
	return d.openAny(path, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
}

// open opens a regular file, and fails with EPERM on anything else.
func (d *sideDir) open(path string, flags int) (*os.File, error) {
	var fd int
	err := d.at(path, func(dir int, name string) (err error) {
		fd, err = openRegular(dir, name, flags)
		return err
	})
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

func openRegular(dir int, name string, flags int) (int, error) {
	// Without O_NONBLOCK, opening a FIFO waits for its other end.
	fd, err := unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ELOOP) {
		return -1, unix.EPERM
	}
	if err != nil {
		return -1, err
	}
	var stat unix.Stat_t
	if err = unix.Fstat(fd, &stat); err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		err = unix.EPERM
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0) // or os.NewFile would try to poll it
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// openToWriteIfAllowed falls back on reading, and reports which it is.
func (d *sideDir) openToWriteIfAllowed(path string) (*os.File, bool, error) {
	f, err := d.open(path, unix.O_RDWR)
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM) { // its mode, or it is immutable
		f, err = d.open(path, unix.O_RDONLY)
		return f, false, err
	}
	return f, err == nil, err
}

// pin returns a descriptor that stands for the entry, whatever it is, but opens nothing.
func (d *sideDir) pin(path string) (*os.File, error) { return d.openAny(path, unix.O_PATH) }

func (d *sideDir) lstat(path string) (stat unix.Stat_t, err error) {
	err = d.at(path, func(dir int, name string) error { return unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW) })
	return stat, err
}

// chmod refuses a symbolic link, which has no mode.
func (d *sideDir) chmod(path string, mode uint32) error {
	f, err := d.pin(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || info.Mode()&os.ModeSymlink != 0 {
		return cmp.Or[error](err, unix.EOPNOTSUPP)
	}
	return unix.Chmod(fdPath(f), mode)
}

func (d *sideDir) readlink(path string) ([]byte, error) {
	target := make([]byte, unix.PathMax)
	err := d.at(path, func(dir int, name string) error {
		n, err := unix.Readlinkat(dir, name, target)
		target = target[:max(n, 0)]
		return err
	})
	return target, err
}

// names returns at most that many, or with zero all.
func (d *sideDir) names(path string, most int) ([]string, error) {
	dir, err := d.openAny(path, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(most)
}

func (d *sideDir) syncDir(path string) error {
	dir, err := d.openAny(path, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// unlink takes the flags of unlinkat(2).
func (d *sideDir) unlink(path string, flags int) error {
	return d.at(path, func(dir int, name string) error { return unix.Unlinkat(dir, name, flags) })
}

// rename takes the flags of renameat2(2).
func (d *sideDir) rename(from, to string, flags uint) error {
	return d.at(from, func(fromDir int, fromName string) error {
		return d.at(to, func(toDir int, toName string) error { return unix.Renameat2(fromDir, fromName, toDir, toName, flags) })
	})
}
