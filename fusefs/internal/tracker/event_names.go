package tracker

import "fmt"

// This file has the events that take a side file away, or put another in its place.

// CheckUnlink reports why Unlink would be refused. It changes nothing that
// Look would not.
func (t *Tracker) CheckUnlink(kind Kind) error {
	if kind == Database {
		return nil
	}
	d := publishedOnly
	if kind != Journal {
		d = final // SQLite unlinks these when its last connection closes
	}
	if err := t.look(d); err != nil || t.unlinked {
		return err
	}
	switch {
	case kind == Journal && t.mode == journalMode && t.verdictAtUnlink() == refuse:
		t.txn.locked = false
		return fmt.Errorf("%w: a connection is in the transaction of that journal", ErrBusy)
	case kind != Journal && t.mode == walMode && t.connected(kind):
		return t.checkCheckpointed()
	}
	return nil
}

// Unlink says that a name is about to go, by an unlink or a rename. If it
// fails, the name must stay.
func (t *Tracker) Unlink(kind Kind) (Ack, error) {
	if err := t.CheckUnlink(kind); err != nil {
		return Done, err
	}
	return t.Unlinked(kind)
}

// Unlinked is Unlink for a caller that has just called CheckUnlink.
func (t *Tracker) Unlinked(kind Kind) (Ack, error) {
	err := t.loseName(kind)
	if err != nil || kind == Database || kind == Index {
		return Done, err
	}
	side := t.sides[kind]
	t.sides[kind] = nil
	if t.mode == unrecoveredMode {
		err = t.look(publishedOnly)
	}
	t.sides[kind] = side
	if err != nil {
		return Done, err
	}
	t.forget(kind)
	return t.takeOwed(), nil
}

// loseName ends what the file with that name was in effect for.
func (t *Tracker) loseName(kind Kind) error {
	switch {
	case kind == Database:
		t.unlinked = true
	case kind == Index:
		t.unlinkIndex()
	case kind == Journal && t.mode == journalMode:
		return t.endJournalNow(t.verdictAtUnlink())
	case kind == WAL && t.mode == walMode:
		return t.endWAL()
	}
	return nil
}

func (t *Tracker) unlinkIndex() {
	if !t.connected(Index) {
		t.forget(Index)
		return
	}
	t.sides[Index].unlinked = true
	if t.follower != nil {
		t.follower.closed = true
	}
}

// Arrive says that a file was renamed to one of SQLite's names. If another had
// that name, CheckUnlink must have allowed it.
func (t *Tracker) Arrive(kind Kind) error {
	if err := t.loseName(kind); err != nil || kind == Index {
		return err
	}
	t.forget(kind)
	if err := t.watch(kind); err != nil {
		return err
	}
	if err := t.markCopied(kind); err != nil {
		return err
	}
	return t.look(publishedOnly)
}

// admitCopier is called before a program other than SQLite writes to a side file.
func (t *Tracker) admitCopier(kind Kind) error {
	if kind == Index || t.opts.ReadOnly {
		return nil
	}
	if err := t.look(publishedOnly); err != nil {
		return err
	}
	var err error
	switch {
	case kind == Journal && t.mode == journalMode && t.connected(Journal):
		return fmt.Errorf("%w: a connection is in the transaction of that journal", ErrBusy)
	case kind == Journal && t.mode == journalMode:
		err = t.enterUnrecovered()
	case kind == WAL && t.mode == walMode:
		err = t.admitStrangerUnderWAL()
	}
	if err != nil {
		return err
	}
	side := t.sides[kind]
	side.copied = true
	side.recovered = false
	return nil
}

// TruncateSide sets the length of a side file. The handle is nil if that is done
// by path, or by O_TRUNC.
func (t *Tracker) TruncateSide(kind Kind, h *Handle, size int64) (Ack, error) {
	if h == nil || h.side != t.sides[kind] {
		return t.truncateByPath(kind, size)
	}
	if kind == Index { // readers need this, whether or not anything can be committed
		h.side.outdated = false
		return Done, h.side.file.Truncate(size)
	}
	if err := t.look(publishedOnly); err != nil {
		return Done, err
	}
	if kind == Journal && t.mode == journalMode && size == 0 {
		if err := t.endJournalNow(t.verdictOfConnection()); err != nil {
			return Done, err
		}
	}
	if err := h.side.file.Truncate(size); err != nil {
		return Done, err
	}
	if err := t.look(publishedOnly); err != nil {
		return Done, err
	}
	return t.takeOwed(), nil
}

// truncateByPath is never SQLite's doing.
func (t *Tracker) truncateByPath(kind Kind, size int64) (Ack, error) {
	if err := t.watch(kind); err != nil {
		return Done, err
	}
	side := t.sides[kind]
	if h := t.lastOpened; h != nil && h.connection && h.side == side {
		// The kernel hides O_TRUNC from an open, and then truncates by path.
		h.connection = false
		side.connections--
		side.copiers++
	}
	if err := t.admitCopier(kind); err != nil {
		return Done, err
	}
	if err := side.file.Truncate(size); err != nil {
		return Done, err
	}
	if err := t.markCopied(kind); err != nil {
		return Done, err
	}
	return Done, t.look(publishedOnly)
}
