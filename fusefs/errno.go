//go:build linux

package fusefs

import (
	"errors"
	"io/fs"
	"log/slog"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/tracker"
)

// errEnded answers the requests that come after the mount has ended.
const errEnded = syscall.ENOTCONN

// An errnoMapper turns errors into the errno that a program gets. Where the errno
// alone would not explain the failure, it logs the cause.
type errnoMapper struct{ log *slog.Logger }

// ofVolume maps an error from an operation on the volume's file.
func (m errnoMapper) ofVolume(err error) fuse.Status {
	// An errno that this package has chosen is never wrapped. A wrapped one comes
	// from the local disk, and is not about the program's file.
	if errno, bare := err.(syscall.Errno); bare || err == nil { //nolint:errorlint // see above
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
		return m.ofRemote(err)
	}
	m.log.Warn("a program gets EIO", "err", err)
	return fuse.EIO
}

// ofRead also blames the remote for a denied fetch, so that an expired token does
// not look like a damaged file.
func (m errnoMapper) ofRead(err error) fuse.Status {
	if errors.Is(err, graft.ErrDenied) {
		return m.ofRemote(err)
	}
	return m.ofVolume(err)
}

// ofRemote avoids EIO, which SQLite would report as a malformed database.
func (m errnoMapper) ofRemote(err error) fuse.Status {
	m.log.Warn("a program gets EREMOTEIO", "err", err)
	return fuse.Status(syscall.EREMOTEIO)
}

// ofSQLiteFile maps an error from an operation on one of SQLite's side files. It may
// come from the side file itself, or from the commit that the operation caused.
func (m errnoMapper) ofSQLiteFile(err error) fuse.Status {
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.EMFILE) {
		return plainErrno(err)
	}
	return m.ofVolume(err)
}

// plainErrno passes on the errno in an error, such as the disk's about a side file.
// It never returns ENOSYS, which would make the kernel stop sending that kind of request.
func plainErrno(err error) fuse.Status {
	var errno syscall.Errno
	if err != nil && (!errors.As(err, &errno) || errno == syscall.ENOSYS) {
		return fuse.EIO
	}
	return fuse.Status(errno)
}
