//go:build linux

package fusefs

import (
	"errors"
	"io/fs"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/tracker"
)

// errEnded answers requests that come after the mount's end.
const errEnded = syscall.ENOTCONN

// status maps an error of the volume's file to what its user gets.
func (m *Mount) status(err error) fuse.Status {
	if errno, bare := err.(syscall.Errno); bare || err == nil { //nolint:errorlint // only this package's own verdicts are bare
		return fuse.Status(errno)
	}
	switch {
	case errors.Is(err, tracker.ErrBusy):
		m.log.Warn("a program gets EBUSY", "err", err)
		return fuse.EBUSY
	case errors.Is(err, tracker.ErrStale):
		m.log.Warn("a program gets ESTALE", "err", err)
		return fuse.Status(syscall.ESTALE)
	case errors.Is(err, graft.ErrTooLarge):
		return fuse.Status(syscall.EFBIG)
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fuse.Status(syscall.ENOSPC)
	case errors.Is(err, graft.ErrUnavailable):
		return m.remoteFailure(err)
	}
	m.log.Warn("a program gets EIO", "err", err)
	return fuse.EIO
}

// readStatus also keeps a lapsed token from passing for damage.
func (m *Mount) readStatus(err error) fuse.Status {
	if errors.Is(err, graft.ErrDenied) {
		return m.remoteFailure(err)
	}
	return m.status(err)
}

// remoteFailure is not EIO, which SQLite reports as a malformed database.
func (m *Mount) remoteFailure(err error) fuse.Status {
	m.log.Warn("a program gets EREMOTEIO", "err", err)
	return fuse.Status(syscall.EREMOTEIO)
}

// scratchStatus is for a scratch file, whose errors may be its own or the volume's.
func (m *Mount) scratchStatus(err error) fuse.Status {
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.EMFILE) {
		return sideStatus(err)
	}
	return m.status(err)
}

// sideStatus passes on what the disk said about a side file. It is never
// ENOSYS, which would turn the operation off for good.
func sideStatus(err error) fuse.Status {
	var errno syscall.Errno
	if err != nil && (!errors.As(err, &errno) || errno == syscall.ENOSYS) {
		return fuse.EIO
	}
	return fuse.Status(errno)
}
