package tracker

import (
	"slices"

	"graft/fusefs/internal/sqlite"
)

// A pendingCommit is the open transaction while no journal or WAL says where
// SQLite's transactions end. It applies changes, judges whether they are complete,
// and commits them.
type pendingCommit struct {
	file    *databaseFile
	handles *handleSet
	// hotJournalOutside is Options.HotJournalOutside, and may be nil.
	hotJournalOutside func() (bool, error)

	// writes summarizes the changes since the last commit. It is also kept up to date
	// while content is withheld.
	writes writeSummary
}

func (p *pendingCommit) reset() { p.writes = writeSummary{} }

// apply makes a change in plainMode.
func (p *pendingCommit) apply(h *Handle, c change) (int, error) {
	completesCommit := p.completesLastCommit(h, c)
	if completesCommit && c.offset >= p.file.volume.Length() {
		p.file.setPreallocatedLength(c.offset)
		return 0, nil
	}
	oldLength := p.file.length()
	entersWALMode := p.file.switchesToWAL(c)
	n, err := p.file.apply(c)
	if err != nil && n == 0 {
		return 0, err
	}
	p.writes.note(h, c, oldLength)
	p.writes.enteredWALMode = p.writes.enteredWALMode || entersWALMode
	if completesCommit {
		return n, p.commit()
	}
	return n, err
}

// completesLastCommit reports whether the change is the truncation that SQLite
// makes after it has committed a smaller database. No fsync follows that
// truncation. If SQLite has a chunk size, the truncation may even grow the file.
func (p *pendingCommit) completesLastCommit(h *Handle, c change) bool {
	if c.kind != truncateChange || h == nil || h != p.handles.lastWriter || p.file.volume.Uncommitted() {
		return false
	}
	if !p.file.isDatabase() {
		return p.file.journaledWithoutHeader && 0 < c.offset && c.offset <= p.file.length()
	}
	length, known := p.file.databaseLength()
	return known && c.offset >= length
}

// commit commits the open transaction, or drops it if SQLite has rolled it back.
// The caller must have evidence that the transaction is complete.
func (p *pendingCommit) commit() error {
	if p.rolledBack() {
		p.file.rollbackKeepingLength()
	} else if err := p.file.commit(nil); err != nil {
		return err
	}
	if p.writes.lastAuthor.mayBeSQLite() {
		p.handles.lastWriter = p.writes.lastAuthor
	}
	p.reset()
	return nil
}

// rolledBack reports whether SQLite has undone all of the open transaction.
func (p *pendingCommit) rolledBack() bool {
	w := &p.writes
	return w.bySQLite && !w.unlikeSQLite && !w.emptied && p.file.isDatabase() && p.file.rolledBack(anyProgram)
}

// dropIfOnlyPreallocation drops an open transaction that only preallocates space,
// which is not worth a commit. The file keeps its length.
func (p *pendingCommit) dropIfOnlyPreallocation() {
	if p.writes.lastAuthor != nil && !p.writes.beyondPreallocation && p.file.isDatabase() {
		p.file.rollbackKeepingLength()
	}
}

// mayBeTorn reports whether the open transaction looks like an unfinished
// transaction of SQLite's. The main sign is an unchanged first page: SQLite
// changes that page when it commits, but not when it spills its cache.
func (p *pendingCommit) mayBeTorn(mountHasWAL bool) (bool, error) {
	if p.hotJournalOutside != nil {
		if hot, err := p.hotJournalOutside(); hot || err != nil {
			return hot, err
		}
	}
	w := &p.writes
	if !w.bySQLite || w.emptied || !p.file.isDatabase() || p.rolledBack() {
		return false, nil
	}
	before, now, err := p.file.firstPages()
	if err != nil {
		return false, err
	}
	oldHeader, wasDatabase := sqlite.ParseHeader(before)
	header, _ := sqlite.ParseHeader(now)
	stayedInWALMode := wasDatabase && oldHeader.WALMode() && !w.leftWALMode
	if header.WALMode() && (w.wroteInWALMode && !mountHasWAL || stayedInWALMode) {
		// The writes are the WAL checkpoint of a WAL that lies outside the mount.
		return !w.endsInTrim, nil
	}
	if length, known := header.Length(); known && length > p.file.length() {
		return true, nil
	}
	if w.restartedAfterHeader && w.closedWith(lockHeld) {
		return true, nil // the writer was killed in a transaction that followed an unsynced commit
	}
	return slices.Equal(before, now) && (!w.leftWALMode || !header.WALMode()), nil
}
