package tracker

import "graft/fusefs/internal/sqlite"

// A sideFile is a file that has, or once had, the name of SQLite's journal, WAL
// or wal-index. Handles keep pointing to it after it has lost the name.
type sideFile struct {
	file File
	// connections counts SQLite's open handles, and foreignWriters the other handles
	// that can write.
	connections, foreignWriters int
	// newestConnection is, for a journal, the handle that SQLite opened last.
	newestConnection *Handle

	// foreign is true if the content was not written by a connection of this mount.
	foreign bool
	// recordedID identifies the content that the file had when a foreign writer
	// finished with it, or when the database was changed underneath it. Once the file
	// has a different id, SQLite has applied or discarded that content.
	recordedID journalID
	// recovered is true for a WAL that has got its first connection since recordedID
	// was set. A first connection runs SQLite's recovery.
	recovered bool
	// staleIndex is true for a wal-index that earlier connections left behind. The
	// first new connection truncates it right after opening it.
	staleIndex bool
	// synced is true for a journal that SQLite has synced in the current transaction.
	synced bool
	// emptyWhenClosed is true if the content belongs to a database that was replaced,
	// but connections still have the file open.
	emptyWhenClosed bool
	// unlinked is true for a wal-index that lost its name while connections had it open.
	unlinked bool
	// revoked is true if the tracker removed the file, because the database of its
	// connections was replaced.
	revoked bool
}

// isOwn reports whether only SQLite can have written the file's content.
func (s *sideFile) isOwn() bool { return !s.foreign && s.foreignWriters == 0 }

// A journalID distinguishes one transaction's rollback journal, or one generation
// of a WAL, from every other. It is zero for a file without a valid header.
type journalID struct {
	valid bool
	nonce sqlite.Nonce  // of a rollback journal
	start sqlite.Cursor // of a WAL
}

// noteIndexConnection is called before a new connection to a wal-index is counted.
func (s *sideFile) noteIndexConnection() error {
	if s.connections > 0 {
		return nil
	}
	size, err := s.file.Size()
	if err != nil {
		return err
	}
	s.staleIndex = size > 0
	return nil
}
