//go:build linux

package fusefs

import (
	"log/slog"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// A fileSystem answers the kernel's requests, by calling the other parts of the mount
// in the right order. It has no state and no lock of its own. Its exported methods
// implement fuse.RawFileSystem, and are spread over the files named fs_*.go.
//
// The kernel interrupts a request at any signal to the program, but a request gives
// up only if that program is being killed.
type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS to the requests that have no method here

	layout    layout
	readOnly  bool
	conn      *fusedev.Conn // set before the first request
	volume    *replica.Volume
	side      *sidedir.Dir
	state     *mountstate.Store
	databases *sidedb.Set
	files     *fileTable
	committer *committer
	// tracker is the committer's. Outside committer.run, use only those of its
	// methods that may be called while an event runs.
	tracker  *tracker.Tracker
	notifier *notifier
	probe    *lockProbe
	helper   *helper.Client
	outlived *outlivedCheck
	errno    errnoMapper
	log      *slog.Logger
}

func (s *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return plainErrno(s.getAttr(in.NodeId, out))
}

func (s *fileSystem) getAttr(id uint64, out *fuse.AttrOut) error {
	return s.files.withNode(id, func(n *node, attrs *attributes) error {
		out.SetTimeout(attrs.timeout(n))
		return attrs.get(n, &out.Attr)
	})
}

func (s *fileSystem) SetAttr(interrupted <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	t, err := s.files.target(in.NodeId)
	if err != nil {
		return plainErrno(err)
	}
	if s.helper.IsHelper(in.Pid) { // the helper touches the file only to cause an inotify event
		return plainErrno(s.getAttr(in.NodeId, out))
	}
	if t.role != sideRole && s.readOnly {
		return fuse.EROFS
	}
	if size, ok := in.GetSize(); ok {
		var h *handle
		if fh, ok := in.GetFh(); ok {
			h = s.files.handle(fh)
		}
		if status := s.truncate(s.conn.Caller(interrupted, &in.InHeader), t, h, int64(size)); !status.Ok() {
			return status
		}
	}
	if in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID|fuse.FATTR_ATIME|fuse.FATTR_MTIME) != 0 {
		if t.role == volumeRole || in.NodeId == fuse.FUSE_ROOT_ID {
			err = s.committer.updateState(func(state *mountstate.State) bool { return setStoredAttr(state, t.role == volumeRole, in) })
		} else if t.role == sideRole {
			err = s.files.withNode(in.NodeId, func(n *node, attrs *attributes) error { return attrs.setSide(n, in) })
		}
	}
	if err == nil {
		err = s.getAttr(in.NodeId, out)
	}
	return plainErrno(err)
}

// StatFs describes the local disk, which is where writes go first.
func (s *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if s.files.hasEnded() {
		return fuse.Status(errEnded) // PrepareMountPoint recognises a dead mount by this error
	}
	var stat syscall.Statfs_t
	err := syscall.Statfs(s.volume.Dir(), &stat)
	out.FromStatfsT(&stat)
	return plainErrno(err)
}
