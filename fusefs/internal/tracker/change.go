package tracker

import (
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// A change is one write, truncation or punched hole.
type change struct {
	kind changeKind
	// offset is the new length, for a truncation.
	offset int64
	data   []byte // of a write
	length int64  // of a hole
}

type changeKind byte

const (
	writeChange changeKind = iota + 1
	truncateChange
	punchChange
)

func (c change) empties() bool { return c.kind == truncateChange && c.offset == 0 }

func (c change) touchesHeader() bool { return c.offset < sqlite.HeaderSize }

// writesPage reports whether the change has the shape of all of SQLite's writes.
func (c change) writesPage() bool {
	size := int64(len(c.data))
	return sqlite.ValidPageSize(size) && c.offset%size == 0
}

func (c change) makesRoom() bool { return len(c.data) == 1 && c.data[0] == 0 }

// applyTo returns how many bytes of a write were made.
func (c change) applyTo(v Volume) (int, error) {
	switch c.kind {
	case writeChange:
		return v.WriteAt(c.data, c.offset)
	case truncateChange:
		return 0, v.Truncate(c.offset)
	default:
		return 0, v.Punch(c.offset, c.length)
	}
}

// Write writes to the database.
func (t *Tracker) Write(h *Handle, p []byte, offset int64) (int, error) {
	return t.change(h, change{kind: writeChange, offset: offset, data: p})
}

// Truncate sets the database's length. The handle is nil if that is done by
// path, or by O_TRUNC.
func (t *Tracker) Truncate(h *Handle, size int64) error {
	_, err := t.change(h, change{kind: truncateChange, offset: size})
	if err == nil && t.mode == plainMode && !t.hasWriter() {
		return t.commitUnsynced() // nothing is open that could be released
	}
	return err
}

// Allocate makes the database at least that long.
func (t *Tracker) Allocate(h *Handle, size int64) error {
	if size <= t.file.length() {
		return h.check()
	}
	return t.Truncate(h, size)
}

// Punch makes a range of the database read as zeros.
func (t *Tracker) Punch(h *Handle, offset, length int64) error {
	_, err := t.change(h, change{kind: punchChange, offset: offset, length: length})
	return err
}

func (t *Tracker) change(h *Handle, c change) (int, error) {
	if err := h.check(); err != nil {
		return 0, err
	}
	if h != nil {
		h.flushed.Store(false)
		h.lockAtFlush.Store(lockUnknown)
	}
	checkpointer := func() bool { return t.mode == walMode && t.connected(WAL) && h.mayBeSQLite() }
	// A checkpoint makes many writes, and most need no look.
	if checkpointer() && t.follower.isNewest(c) {
		return t.file.applyToOverlay(c)
	}
	if err := t.look(publishedOnly); err != nil {
		return 0, err
	}
	if checkpointer() {
		ok, err := t.follower.isCheckpoint(c, t.readIndex)
		if err != nil {
			return 0, err
		}
		if ok {
			return t.file.applyToOverlay(c)
		}
	}
	if err := t.admit(h, c); err != nil {
		return 0, err
	}
	if t.mode == journalMode {
		return t.changeInJournal(h, c)
	}
	if h != nil && c.touchesHeader() {
		h.pulls = t.pulls // with an exclusive lock, its later commits need not write the header
	}
	if t.mode == plainMode {
		return t.changeInPlain(h, c)
	}
	return t.changeInHold(h, c)
}

// admit makes the transition that a change calls for, or refuses it. The change
// is no checkpoint's.
func (t *Tracker) admit(h *Handle, c change) error {
	if t.mode == plainMode {
		if err := t.beginJournal(h); err != nil {
			return err
		}
	}
	switch {
	case t.mode == journalMode && t.connected(Journal):
		return t.txn.admit(h, t.sides[Journal].newest)
	case t.mode == journalMode && !c.empties():
		// No fsync could commit this without the half transaction beneath it.
		return fmt.Errorf("%w: a killed writer has left its journal; open the database with SQLite, or delete the journal", ErrBusy)
	case t.mode == walMode && (t.connected(WAL) || !c.empties()):
		if err := t.admitChangeUnderWAL(h, c); err != nil {
			return err
		}
	}
	// SQLite empties a database only to roll back its first transaction.
	if c.empties() && (!h.mayBeSQLite() || !t.connected(Journal)) {
		return t.startOver()
	}
	return nil
}
