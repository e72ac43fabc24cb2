//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/tracker"
)

func TestErrnoThatAProgramGets(t *testing.T) {
	m := errnoMapper{discardLog}
	wrap := func(err error) error { return fmt.Errorf("context: %w", err) }
	for i, c := range []struct {
		mapping func(error) fuse.Status
		err     error
		want    syscall.Errno
	}{
		{m.ofVolume, nil, 0},
		{m.ofVolume, syscall.EROFS, syscall.EROFS},
		{m.ofVolume, wrap(syscall.ENOENT), syscall.EIO},
		{m.ofVolume, wrap(syscall.EDQUOT), syscall.ENOSPC},
		{m.ofVolume, wrap(tracker.ErrBusy), syscall.EBUSY},
		{m.ofVolume, wrap(tracker.ErrStale), syscall.ESTALE},
		{m.ofVolume, wrap(graft.ErrTooLarge), syscall.EFBIG},
		{m.ofVolume, wrap(graft.ErrUnavailable), syscall.EREMOTEIO},
		{m.ofVolume, wrap(graft.ErrDenied), syscall.EIO},
		{m.ofRead, wrap(graft.ErrDenied), syscall.EREMOTEIO},
		{m.ofSQLiteFile, wrap(syscall.EACCES), syscall.EACCES},
		{m.ofSQLiteFile, wrap(tracker.ErrBusy), syscall.EBUSY},
		{plainErrno, wrap(syscall.ENOENT), syscall.ENOENT},
		{plainErrno, syscall.ENOSYS, syscall.EIO},
		{plainErrno, errors.New("no errno"), syscall.EIO},
	} {
		if got := c.mapping(c.err); got != fuse.Status(c.want) {
			t.Errorf("case %d, %v: got %v, want %v", i, c.err, got, c.want)
		}
	}
}
