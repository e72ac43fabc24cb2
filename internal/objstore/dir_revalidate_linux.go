package objstore

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// fetchAttributes makes the file system fetch a file's attributes from its server. An
// open alone does not do that on FUSE, or on NFS that is mounted with nocto.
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

// dropMissingName makes the kernel look path up again. FUSE needs this, because it goes
// on caching a missing name even after the folder has changed.
//
// The kernel always repeats the lookup before it creates a name. So this function tries
// to create path as a hard link to its own folder. Linux refuses to link a folder, but
// only after the lookup, so nothing is written. The trailing "/." makes sure that the
// source is the folder itself and not a symbolic link to it.
func dropMissingName(path string) { _ = os.Link(filepath.Dir(path)+"/.", path) }
