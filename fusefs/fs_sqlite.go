//go:build linux

package fusefs

import (
	"cmp"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// This file serves SQLite's side files: the rollback journal, the WAL and the
// wal-index. The tracker hears of everything that happens to them, except for reads
// and writes. Under passthrough the daemon does not see those.

// openSQLiteFile calls open, which adds the handle to the file table, and tells the
// tracker in the same event.
func (s *fileSystem) openSQLiteFile(caller fusedev.Caller, kind tracker.Kind, h *handle, out *fuse.OpenOut, open func() error) error {
	if err := s.committer.awaitReady(caller, caller.ReplyInterrupted); err != nil {
		return err
	}
	if kind == tracker.WAL && h.access == tracker.ReadWrite {
		if err := s.outlived.checkWALOpener(h.pid); err != nil {
			return err
		}
	}
	return s.committer.run(func() error {
		if err := open(); err != nil {
			return err
		}
		if t, err := s.files.target(h.node.id); err != nil || !t.isSQLite || t.sqliteKind != kind {
			return nil //nolint:nilerr // it was renamed since the request came, and is an ordinary side file now
		}
		tracked, err := s.tracker.Open(kind, h.access)
		if err != nil {
			s.files.removeHandle(out.Fh)
			return err
		}
		h.tracked.Store(tracked)
		if !tracked.Connection() || kind == tracker.Journal {
			out.OpenFlags &^= fuse.FOPEN_NOFLUSH // the tracker needs to hear when these are closed
		} else if kind == tracker.WAL {
			s.files.noteWALOpened()
		}
		// A journal is hardly ever read, and the kernel's cache would split its writes at
		// every page, so bypass the cache. Do so only beside a SQLite database, because
		// another program may want to map a file of that name.
		if kind == tracker.Journal && out.BackingID == 0 && s.tracker.SawDatabase() {
			out.OpenFlags |= fuse.FOPEN_DIRECT_IO
		}
		return nil
	})
}

func (s *fileSystem) truncateSQLiteFile(caller fusedev.Caller, kind tracker.Kind, h *handle, size int64) error {
	if err := s.committer.awaitReady(caller, caller.ReplyInterrupted); err != nil {
		return err
	}
	var ack tracker.Ack
	err := s.committer.run(func() (err error) {
		ack, err = s.tracker.TruncateSide(kind, h.trackedHandle(), size)
		return err
	})
	if err == nil {
		err = s.committer.makeDurable(caller, ack)
	}
	if err != nil {
		s.committer.dropSQLiteFile(kind) // the file may have been truncated despite the error
	}
	return err
}

func (s *fileSystem) unlinkSQLiteFile(caller fusedev.Caller, kind tracker.Kind, thread uint32) error {
	if err := s.committer.awaitReady(caller, caller.ReplyInterrupted); err != nil {
		return err
	}
	if cause := s.committer.lastWithheld().cause; cause == tracker.UnappliedJournal || cause == tracker.UnappliedWAL {
		if err := s.outlived.checkUnlinker(thread); err != nil {
			return err
		}
	}
	if err := s.prepareUnlink(kind); err != nil {
		return err
	}
	name := s.layout.sqliteName(kind)
	var ack tracker.Ack
	var removed chan error
	err := s.committer.run(func() (err error) {
		ack, err = s.tracker.Unlink(kind)
		if err != nil {
			return err
		}
		if ack == tracker.Done {
			return s.files.remove(fuse.FUSE_ROOT_ID, name, 0)
		}
		// Remove the file while the commit is being synced, which hides the cost. Nobody
		// can open it meanwhile: it has no node, and the kernel has locked the directory.
		s.files.unlinkSQLiteNode(kind)
		removed = make(chan error, 1)
		go func() { removed <- s.side.Unlink(name, 0) }()
		return nil
	})
	if removed == nil {
		return err
	}
	syncErr := s.committer.makeDurable(caller, ack)
	if err := cmp.Or(<-removed, syncErr); err != nil {
		go s.notifier.dropName(name) // after a failed unlink, the kernel believes that the name still exists
		return err
	}
	return nil
}

// prepareUnlink looks at SQLite's locks, which the tracker cannot see, before one of
// SQLite's side files loses its name. It fails with EBUSY if a connection needs the file.
func (s *fileSystem) prepareUnlink(kind tracker.Kind) error {
	if kind == tracker.Journal {
		s.checkJournalWriter()
		return nil
	}
	// Only the last connection may unlink the WAL and the wal-index, and it holds an
	// exclusive lock when it does. It still has the wal-index open at that point, so an
	// open wal-index is normal. That is checked only if a connection from an earlier
	// mount may wrongly take itself for the last.
	suspect := s.files.hasConnectionOn(kind) && (kind == tracker.WAL || s.state.Get().Outlived)
	if suspect && s.probe.level() == sqlite.Shared {
		return syscall.EBUSY
	}
	return nil
}

// checkJournalWriter helps the tracker decide whether the unlink of the journal is a
// commit by its writer, or someone's cleanup after the writer has died. It gives a
// dying writer, or a child that has inherited its files, time to close them. If the
// database is still locked exclusively, the writer is alive.
func (s *fileSystem) checkJournalWriter() {
	doubt := func() (d tracker.UnlinkDoubt) {
		_ = s.committer.run(func() error { // once the mount has ended, d stays NoDoubt
			d = s.tracker.JournalUnlinkDoubt()
			return nil
		})
		return d
	}
	reportIfLocked := func() bool {
		if s.probe.level() != sqlite.Exclusive {
			return false
		}
		return s.committer.run(func() error {
			s.tracker.FoundLocked()
			return nil
		}) == nil
	}
	decided := waitBriefly(func() bool {
		d := doubt()
		return d == tracker.NoDoubt || d == tracker.WriterGone && reportIfLocked()
	})
	if !decided {
		reportIfLocked()
	}
}
