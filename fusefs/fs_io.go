//go:build linux

package fusefs

import (
	"errors"
	"io"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/tracker"
)

// Read holds no mutex while it reads, and never needs the committer's.
func (s *fileSystem) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	caller := s.conn.Caller(interrupted, &in.InHeader)
	defer caller.OnKill(caller.ReplyInterrupted)()
	for {
		t, err := s.files.target(in.NodeId)
		if err != nil {
			return nil, plainErrno(err)
		}
		var n int
		switch t.role {
		case sideRole:
			n, err = t.fd.ReadAt(buf[:in.Size], int64(in.Offset))
		case replacedRole:
			n, err = t.lastCommit.ReadAt(buf[:in.Size], int64(in.Offset))
		default:
			n, err = s.tracker.ReadAt(buf[:in.Size], int64(in.Offset))
		}
		if now, _ := s.files.target(in.NodeId); now.role != t.role {
			continue // the volume's file was replaced meanwhile, so the bytes may be another file's
		}
		if err != nil && !errors.Is(err, io.EOF) {
			// The result must be nil. With one, go-fuse ignores the status, and the program
			// would see the end of the file.
			return nil, s.errno.ofRead(err)
		}
		return fuse.ReadResultData(buf[:n]), fuse.OK
	}
}

func (s *fileSystem) Write(interrupted <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	fromMapping := in.WriteFlags&fuse.WRITE_CACHE != 0
	h := s.files.noteWrite(in.Fh, fromMapping)
	t, err := s.files.target(in.NodeId)
	if err != nil {
		return 0, plainErrno(err)
	}
	offset := int64(in.Offset)
	var n int
	dropUnwritten := func() {
		if n < len(data) && !fromMapping {
			s.notifier.dropRefusedWrite(in.NodeId, offset+int64(n), int64(len(data)-n))
		}
	}
	if t.role == sideRole {
		n, err = t.fd.WriteAt(data, offset)
		if offset < sidedb.HeaderSize && !t.isSQLite && sidedb.IsDatabase(t.fd) {
			s.files.noteDatabase(t.node)
		}
	} else {
		caller := s.conn.Caller(interrupted, &in.InHeader)
		replyKilled := func() {
			dropUnwritten()
			caller.ReplyInterrupted()
		}
		if err := s.committer.awaitReady(caller, replyKilled, offset, offset+int64(len(data))); err != nil {
			return 0, s.errno.ofVolume(err)
		}
		err = s.changeFile(t.node, func() (err error) {
			n, err = s.tracker.Write(h.trackedHandle(), data, offset)
			return err
		})
	}
	dropUnwritten()
	switch {
	case n > 0:
		return uint32(n), fuse.OK
	case t.role == sideRole:
		return 0, plainErrno(err)
	}
	return 0, s.errno.ofVolume(err)
}

// changeFile runs an event that changes the volume's file, if the node still is that file.
func (s *fileSystem) changeFile(n *node, event func() error) error {
	return s.committer.runInWrite(func() error {
		switch t, err := s.files.target(n.id); {
		case err != nil:
			return err
		case t.role != volumeRole:
			return syscall.ESTALE
		case s.readOnly:
			return syscall.EROFS
		}
		if err := event(); err != nil {
			return err
		}
		s.state.Touch()
		return nil
	})
}

// withinFile returns those offsets that lie before the end of the volume's file.
func (s *fileSystem) withinFile(offsets ...int64) []int64 {
	length := s.tracker.Length()
	return slices.DeleteFunc(offsets, func(offset int64) bool { return offset >= length })
}

// truncate gets a nil handle for truncate(2) and for O_TRUNC.
func (s *fileSystem) truncate(caller fusedev.Caller, t target, h *handle, size int64) fuse.Status {
	switch {
	case t.role != sideRole:
		if err := s.committer.awaitReady(caller, caller.ReplyInterrupted, s.withinFile(size)...); err != nil {
			return s.errno.ofVolume(err)
		}
		return s.errno.ofVolume(s.changeFile(t.node, func() error { return s.tracker.Truncate(h.trackedHandle(), size) }))
	case t.isSQLite:
		return s.errno.ofSQLiteFile(s.truncateSQLiteFile(caller, t.sqliteKind, h, size))
	}
	return plainErrno(s.files.truncateSide(t.node, size))
}

func (s *fileSystem) Fsync(interrupted <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	t, err := s.files.target(in.NodeId)
	h := s.files.handle(in.Fh)
	switch {
	case err != nil:
		return plainErrno(err)
	case t.role == replacedRole || h == nil || h.ofHelper:
		return fuse.OK
	case t.role == volumeRole || h.tracked.Load() != nil:
		ack, err := s.committer.sync(s.conn.Caller(interrupted, &in.InHeader), h)
		if ack != tracker.SyncFile || err != nil {
			return s.errno.ofVolume(err)
		}
	}
	if t.isSQLite {
		s.files.markRootUnsynced() // the file is synced like any other side file, so its name must be too
	}
	return plainErrno(t.fd.Sync())
}

// Fallocate reserves no space in the volume's file, because a page of zeros is
// stored as a hole.
func (s *fileSystem) Fallocate(interrupted <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	t, err := s.files.target(in.NodeId)
	offset := int64(in.Offset)
	length := int64(in.Length)
	switch {
	case err != nil:
		return plainErrno(err)
	case t.role == sideRole:
		return plainErrno(unix.Fallocate(int(t.fd.Fd()), in.Mode, offset, length))
	case in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0:
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	zeroes := in.Mode&^unix.FALLOC_FL_KEEP_SIZE != 0
	var edges []int64
	if zeroes {
		edges = s.withinFile(offset, offset+length)
	}
	caller := s.conn.Caller(interrupted, &in.InHeader)
	if err := s.committer.awaitReady(caller, caller.ReplyInterrupted, edges...); err != nil {
		return s.errno.ofVolume(err)
	}
	h := s.files.handle(in.Fh)
	return s.errno.ofVolume(s.changeFile(t.node, func() error {
		if in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			if err := s.tracker.Allocate(h.trackedHandle(), offset+length); err != nil {
				return err
			}
		}
		if !zeroes {
			return nil
		}
		return s.tracker.Punch(h.trackedHandle(), offset, length)
	}))
}

// Lseek is sent only for SEEK_DATA and SEEK_HOLE.
func (s *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return plainErrno(s.files.withNode(in.NodeId, func(n *node, attrs *attributes) (err error) {
		offset := int64(in.Offset)
		found := false
		switch {
		case n.role == sideRole:
			offset, err = n.fd.Seek(offset, int(in.Whence))
			found = true
		case offset < 0:
		case n.role == replacedRole || !s.tracker.MatchesVolume():
			// The holes are unknown. A file system may always report that there are none.
			length := attrs.length(n)
			found = offset < length
			if in.Whence == unix.SEEK_HOLE {
				offset = length
			}
		case in.Whence == unix.SEEK_HOLE:
			offset, found = s.volume.NextHole(offset)
		default:
			offset, found = s.volume.NextData(offset)
		}
		out.Offset = uint64(offset)
		if !found {
			return syscall.ENXIO
		}
		return err
	}))
}
