//go:build linux

package fusefs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

func (s *fileSystem) Open(interrupted <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	caller := s.conn.Caller(interrupted, &in.InHeader)
	h := newHandle(in.Pid, in.Flags)
	h.ofHelper = s.helper.IsHelper(in.Pid)
	open := func() error { return s.files.open(in.NodeId, h, out) }
	if !h.ofHelper {
		if err := s.files.awaitGate(caller, in.NodeId); err != nil {
			return plainErrno(err)
		}
	}
	t, err := s.files.target(in.NodeId)
	switch {
	case err != nil:
		return plainErrno(err)
	case h.ofHelper:
	case t.role != sideRole && h.canWrite() && s.readOnly:
		return fuse.EROFS
	case t.role == volumeRole && (h.canWrite() || s.tracker.HeaderPatched()):
		// A release that is still on its way would commit, or unpatch the header, only
		// if this handle does not exist yet.
		s.files.awaitReleases()
	case t.isSQLite && h.canWrite():
		return s.errno.ofSQLiteFile(s.openSQLiteFile(caller, t.sqliteKind, h, out, open))
	}
	return plainErrno(open())
}

func (s *fileSystem) Create(interrupted <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	h := newHandle(in.Pid, in.Flags)
	if s.layout.isVolumeName(in.NodeId, name) {
		return s.errno.ofVolume(s.recreate(in, h, out))
	}
	create := func() error { return s.files.createSide(in, name, h, out) }
	if kind, ok := s.layout.sqliteKind(in.NodeId, name); ok && h.canWrite() {
		return s.errno.ofSQLiteFile(s.openSQLiteFile(s.conn.Caller(interrupted, &in.InHeader), kind, h, &out.OpenOut, create))
	}
	return plainErrno(create())
}

// Flush does not commit the volume's file. The kernel sends it whenever a descriptor
// is closed, even a duplicate in the middle of a transaction.
func (s *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	closed, known := s.files.noteFlush(in.Fh)
	if !known {
		return fuse.OK
	}
	if closed.canWriteVolume && fusedev.DiesOfSignal(in.Pid) {
		s.committer.noteWriterKilled()
	}
	copiedJournal := closed.isSQLite // unless the program is SQLite itself
	if tracked := closed.handle.tracked.Load(); tracked != nil {
		tracked.Flush(tracker.LockOwner(in.LockOwner))
		copiedJournal = copiedJournal && !tracked.Connection()
		// The kernel releases a dying process's locks only after this request.
		if closed.mayBeSQLiteWriter && s.tracker.SawDatabase() && s.volume.Uncommitted() {
			tracked.FlushedWithLock(s.probe.level() == sqlite.Exclusive)
		}
	}
	if closed.mayUseExternalWAL {
		s.probe.checkExternalWALAtClose(closed.handle)
	}
	if copiedJournal {
		// The tracker must record the copy before close returns. If the daemon died
		// first, the next mount would take the journal for a leftover.
		return s.errno.ofVolume(s.committer.run(s.tracker.Scan))
	}
	return fuse.OK
}

// Release follows fileTable.noteRelease, which has queued the tracker's event.
func (s *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h, concernsTracker := s.files.handleToRelease(in.Fh)
	if h == nil {
		return
	}
	if concernsTracker {
		// The handle is removed after the queued event has been delivered, so anyone who
		// sees that it is gone also sees its commit.
		s.committer.cleanCacheAfter(func() { s.files.removeHandle(in.Fh) })
	}
	s.files.removeHandle(in.Fh) // the step above does not run once the mount has ended
	if !h.ofHelper && !s.files.inUse() {
		s.volume.RetryPull()
	}
}
