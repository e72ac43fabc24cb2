package sqlite

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrNotRegular means that the name of one of SQLite's files belongs to a symbolic link, a
// FIFO or the like.
var ErrNotRegular = errors.New("not a regular file")

// IsAbsent reports whether the error means that no regular file has the name.
func IsAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrNotRegular)
}

// OpenRegular opens the regular file at path. It follows no symbolic link in any part of
// the path, and never opens a file of another type.
func OpenRegular(path string, flag int) (*os.File, error) {
	fd, err := openRegular(path, flag)
	if errors.Is(err, unix.ESTALE) { // the file was replaced meanwhile
		fd, err = openRegular(path, flag)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

func openRegular(path string, flag int) (int, error) {
	found, err := openPath(path)
	if err != nil {
		return -1, err
	}
	defer unix.Close(found)
	// A file's type never changes, so its file system need not be asked.
	var stat unix.Statx_t
	if err := unix.Statx(found, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &stat); err != nil {
		return -1, err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return -1, ErrNotRegular
	}
	return openAt(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(found), flag)
}

// openPath returns an O_PATH descriptor for path, without following any symbolic link.
func openPath(path string) (int, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return -1, err
	}
	at, err := openAt(unix.AT_FDCWD, "/", unix.O_PATH)
	if err != nil {
		return -1, err
	}
	for name := range strings.SplitSeq(path[1:], "/") {
		next, err := openAt(at, name, unix.O_PATH|unix.O_NOFOLLOW)
		_ = unix.Close(at)
		if err != nil {
			return -1, err
		}
		at = next
	}
	return at, nil
}

func openAt(dir int, name string, flag int) (int, error) {
	for {
		fd, err := unix.Openat(dir, name, flag|unix.O_CLOEXEC, 0)
		if !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}
