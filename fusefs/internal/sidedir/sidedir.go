//go:build linux

// Package sidedir gives safe access to the directory that backs a mount's side
// files.
//
// Users of the mount choose what lies in that directory, and the daemon may be
// root. So every access stays beneath the directory and follows no symbolic link,
// and only regular files are opened.
package sidedir

import (
	"cmp"
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Dir is an open side directory. Paths are relative to it, and "." is the
// directory itself. It is safe for concurrent use.
type Dir struct {
	root *os.File
	// conn keeps a concurrent Close from freeing the descriptor's number while a
	// system call uses it.
	conn syscall.RawConn
}

// Open opens the directory, and creates it if it is missing.
func Open(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	return OpenExisting(path)
}

// OpenExisting opens the directory, and fails if it is missing.
func OpenExisting(path string) (*Dir, error) {
	root, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	conn, err := root.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return &Dir{root, conn}, nil
}

// Close closes the directory. Later calls fail.
func (d *Dir) Close() { _ = d.root.Close() } // nothing is buffered

// FDPath returns a path that leads to the open file, even if the file has no name.
func FDPath(f *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(f.Fd())) }

// At passes call the last element of the path, and a descriptor of the directory
// that holds it. The call itself must not follow a symbolic link.
func (d *Dir) At(path string, call func(dir int, name string) error) (err error) {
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

// openAny opens an entry of any type. It uses os.NewFile, because os.OpenFile would
// spend system calls on finding that the file cannot be polled.
func (d *Dir) openAny(path string, flags int) (*os.File, error) {
	var fd int
	err := d.At(path, func(dir int, name string) (err error) {
		fd, err = unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
		return err
	})
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

// Create makes a regular file with mode 0600. It fails if the name exists.
func (d *Dir) Create(path string) (*os.File, error) {
	return d.openAny(path, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
}

// Open opens a regular file, and fails with EPERM on anything else.
func (d *Dir) Open(path string, flags int) (*os.File, error) {
	var fd int
	err := d.At(path, func(dir int, name string) (err error) {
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
	err = unix.Fstat(fd, &stat)
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		err = unix.EPERM
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0) // os.NewFile would try to poll a non-blocking file
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// OpenToWriteIfAllowed opens a regular file for reading and writing, or else only
// for reading. It reports whether the file can be written.
func (d *Dir) OpenToWriteIfAllowed(path string) (*os.File, bool, error) {
	f, err := d.Open(path, unix.O_RDWR)
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM) { // its mode forbids writing, or it is immutable
		f, err = d.Open(path, unix.O_RDONLY)
		return f, false, err
	}
	return f, err == nil, err
}

// Lstat returns the entry's attributes.
func (d *Dir) Lstat(path string) (stat unix.Stat_t, err error) {
	err = d.At(path, func(dir int, name string) error { return unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW) })
	return stat, err
}

// Chmod sets the entry's mode. It refuses a symbolic link, which has no mode.
func (d *Dir) Chmod(path string, mode uint32) error {
	f, err := d.openAny(path, unix.O_PATH) // refers to the entry without opening it
	if err != nil {
		return err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || info.Mode()&os.ModeSymlink != 0 {
		return cmp.Or[error](err, unix.EOPNOTSUPP)
	}
	return unix.Chmod(FDPath(f), mode)
}

// Readlink returns the target of a symbolic link.
func (d *Dir) Readlink(path string) ([]byte, error) {
	target := make([]byte, unix.PathMax)
	err := d.At(path, func(dir int, name string) error {
		n, err := unix.Readlinkat(dir, name, target)
		target = target[:max(n, 0)]
		return err
	})
	return target, err
}

// Names lists a directory. It returns at most limit names, or all if limit is zero.
func (d *Dir) Names(path string, limit int) ([]string, error) {
	dir, err := d.openAny(path, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(limit)
}

// SyncDir makes the names in a directory durable.
func (d *Dir) SyncDir(path string) error {
	dir, err := d.openAny(path, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Unlink removes an entry. It takes the flags of unlinkat(2).
func (d *Dir) Unlink(path string, flags int) error {
	return d.At(path, func(dir int, name string) error { return unix.Unlinkat(dir, name, flags) })
}

// Rename moves an entry. It takes the flags of renameat2(2).
func (d *Dir) Rename(from, to string, flags uint) error {
	return d.At(from, func(fromDir int, fromName string) error {
		return d.At(to, func(toDir int, toName string) error { return unix.Renameat2(fromDir, fromName, toDir, toName, flags) })
	})
}
