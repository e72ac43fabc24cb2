package objstore

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// fetchAttributes asks the file system's server, which an open alone does not on
// FUSE, or on NFS that is mounted with nocto.
func fetchAttributes(file *os.File) error {
	var attributes unix.Statx_t
	for {
		err := unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &attributes)
		switch {
		case errors.Is(err, unix.EINTR):
		case err == nil, errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EPERM): // an old kernel or sandbox has no statx
			return nil
		default:
			return &os.PathError{Op: "statx", Path: file.Name(), Err: err}
		}
	}
}

// forgetName is for FUSE, which keeps a missing name even when its folder has
// changed, but looks it up anew before it is made. Linux refuses to link a
// folder, and only after that lookup, so nothing is written. The dot makes it the
// folder, and not a symbolic link to it.
func forgetName(path string) { _ = os.Link(filepath.Dir(path)+"/.", path) }
