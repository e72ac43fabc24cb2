//go:build linux

package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
)

// errEnded answers requests that come after the mount's end.
const errEnded = syscall.ENOTCONN

// status maps an error of the volume's file to what its user gets.
func (m *Mount) status(err error) fuse.Status {
	if errno, bare := err.(syscall.Errno); bare || err == nil { //nolint:errorlint // only this package's own verdicts are bare
		return fuse.Status(errno)
	}
	switch {
	case errors.Is(err, graft.ErrTooLarge):
		return fuse.Status(syscall.EFBIG)
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fuse.Status(syscall.ENOSPC)
	}
	m.log.Warn("a program gets EIO", "err", err)
	return fuse.EIO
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
