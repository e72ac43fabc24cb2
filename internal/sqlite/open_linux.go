package sqlite

import (
	"errors"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// ErrNotRegular is a link, a FIFO or the like, at the name of one of SQLite's files.
var ErrNotRegular = errors.New("not a regular file")

// OpenRegular opens the regular file at path. Anything else that lies there is
// neither followed nor opened.
func OpenRegular(path string, flag int) (*os.File, error) {
	found, err := os.OpenFile(path, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer found.Close()
	// A file's type never changes, so its file system need not be asked.
	var stat unix.Statx_t
	err = unix.Statx(int(found.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &stat)
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		err = ErrNotRegular
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	for {
		fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(int(found.Fd())), flag|unix.O_CLOEXEC, 0)
		if err == nil {
			return os.NewFile(uintptr(fd), path), nil
		}
		if !errors.Is(err, unix.EINTR) {
			return nil, &fs.PathError{Op: "open", Path: path, Err: err}
		}
	}
}
