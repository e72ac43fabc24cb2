package tracker

import (
	"slices"

	"graft/fusefs/internal/sqlite"
)

// With no journal or WAL in effect, the open transaction commits at an fsync,
// at a close and at the mount's end. Never on a timer, which would publish a
// torn state.

func (t *Tracker) lookInPlain() error {
	if t.sides[Journal] == nil && t.sides[WAL] == nil {
		return nil
	}
	if copied, err := t.anyCopiedIn(); err != nil {
		return err
	} else if copied {
		return t.enterUnrecovered()
	}
	if !t.connected(Journal) {
		// Its writer may have died before it touched the database.
		if err := t.beginJournal(nil); err != nil || t.mode != plainMode {
			return err
		}
	}
	return t.beginWAL()
}

func (t *Tracker) changeInPlain(h *Handle, c change) (int, error) {
	endsCommit := t.endsLastCommit(h, c)
	if endsCommit && c.offset >= t.opts.Volume.Length() {
		t.file.keepRoom(c.offset)
		return 0, nil
	}
	oldLength := t.file.length()
	switches := t.file.switchesToWAL(c)
	n, err := t.file.apply(c)
	if err != nil && n == 0 {
		return 0, err
	}
	t.pending.note(h, c, oldLength)
	t.pending.switched = t.pending.switched || switches
	if endsCommit {
		return n, t.commitPending()
	}
	return n, err
}

// endsLastCommit reports whether the change is the truncation with which SQLite
// follows the commit of a database that has shrunk. No fsync comes after it, and
// with a chunk size it may grow the file.
func (t *Tracker) endsLastCommit(h *Handle, c change) bool {
	if c.kind != truncateChange || h == nil || h != t.lastWriter || t.opts.Volume.Uncommitted() {
		return false
	}
	if !t.file.isDatabase() {
		return t.journaled && 0 < c.offset && c.offset <= t.file.length()
	}
	length, known := t.file.databaseLength()
	return known && c.offset >= length
}

// commitPending commits the open transaction, for which there is evidence.
func (t *Tracker) commitPending() error {
	p := &t.pending
	if t.pendingRolledBack() {
		t.file.dropKeepingLength()
	} else if err := t.file.commit(nil); err != nil {
		return err
	}
	if p.latest.mayBeSQLite() {
		t.lastWriter = p.latest
	}
	t.pending = pendingWrites{}
	return nil
}

// pendingRolledBack reports whether SQLite has undone all of the open transaction.
func (t *Tracker) pendingRolledBack() bool {
	p := &t.pending
	return p.bySQLite && !p.unlikeSQLite && !p.emptied && t.file.isDatabase() && t.file.rolledBack(anyProgram)
}

// commitUnsynced commits writes that no fsync has vouched for, or holds them back.
func (t *Tracker) commitUnsynced() error {
	if p := &t.pending; p.latest != nil && !p.beyondRoom && t.file.isDatabase() {
		t.file.dropKeepingLength()
	}
	if t.opts.Volume.Uncommitted() {
		torn, err := t.mayBeTorn()
		if err != nil {
			return err
		}
		if torn {
			return t.enterHeld()
		}
	}
	return t.commitPending()
}

// commitBeforeJournal ends what was written with no journal, which is no part of
// the transaction that begins. The handle is that transaction's, or nil.
func (t *Tracker) commitBeforeJournal(h *Handle) error {
	switch {
	case !t.opts.Volume.Uncommitted():
		t.pending = pendingWrites{}
		return nil
	case len(t.pending.authors) == 1 && t.pending.authors[0] == h:
		return t.commitPending() // a connection has one transaction at a time
	case t.pending.copying():
		return t.enterHeld()
	}
	return t.commitUnsynced()
}

// mayBeTorn reports whether the open transaction looks like a part of one of
// SQLite's. A commit changes the database's first page, and a spill does not.
func (t *Tracker) mayBeTorn() (bool, error) {
	if t.opts.HotJournalOutside != nil {
		if hot, err := t.opts.HotJournalOutside(); hot || err != nil {
			return hot, err
		}
	}
	if !t.pending.bySQLite || t.pending.emptied || !t.file.isDatabase() || t.pendingRolledBack() {
		return false, nil
	}
	before, now, err := t.file.firstPages()
	if err != nil {
		return false, err
	}
	oldHeader, wasDatabase := sqlite.ParseHeader(before)
	header, _ := sqlite.ParseHeader(now)
	checkpointing := t.pending.checkpointing && t.sides[WAL] == nil
	if header.WALMode() && (checkpointing || wasDatabase && oldHeader.WALMode() && !t.pending.leftWAL) {
		return !t.pending.trimmed, nil // the checkpoint of a WAL that is not seen
	}
	if length, known := header.Length(); known && length > t.file.length() {
		return true, nil
	}
	if t.pending.pastCommit && t.pending.closedWith(lockHeld) {
		return true, nil // it was killed in a transaction that followed an unsynced one
	}
	return slices.Equal(before, now) && (!t.pending.leftWAL || !header.WALMode()), nil
}
