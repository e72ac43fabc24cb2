package tracker

// This file has the events that unlink a file, rename one to a name of SQLite's,
// or truncate a side file.

// CheckUnlink returns the error with which Unlink would be refused. Apart from a
// scan, it changes nothing.
func (t *Tracker) CheckUnlink(kind Kind) error {
	if kind == Database {
		return nil
	}
	depth := publishedOnly
	if kind != Journal {
		// SQLite unlinks the WAL and the wal-index when its last connection closes.
		depth = dropUnpublished
	}
	if err := t.machine.scanJournals(depth); err != nil || t.machine.databaseUnlinked {
		return err
	}
	switch {
	case kind == Journal && t.machine.mode == journalMode:
		return t.journal.checkUnlink()
	case kind != Journal && t.machine.mode == walMode && t.sides.connected(kind):
		return t.wal.checkFullyCopied()
	}
	return nil
}

// Unlink reports that a file is about to lose its name, by an unlink or a rename.
// If Unlink fails, the file must keep its name.
func (t *Tracker) Unlink(kind Kind) (Ack, error) {
	if err := t.CheckUnlink(kind); err != nil {
		return Done, err
	}
	return t.UnlinkChecked(kind)
}

// UnlinkChecked is Unlink for a caller that has just called CheckUnlink.
func (t *Tracker) UnlinkChecked(kind Kind) (Ack, error) {
	err := t.machine.loseName(kind)
	if err != nil || kind == Database || kind == WALIndex {
		return Done, err
	}
	if t.machine.mode == unrecoveredMode {
		// The file must be kept if the commit that its removal brings about fails.
		err := t.sides.whileHidden(kind, func() error { return t.machine.scanJournals(publishedOnly) })
		if err != nil {
			return Done, err
		}
	}
	t.sides.forget(kind)
	return t.machine.takeDueAck(), nil
}

// RenamedTo reports that a file was renamed to the name of one of SQLite's side
// files. If another file had that name, CheckUnlink must have allowed its removal.
func (t *Tracker) RenamedTo(kind Kind) error {
	if err := t.machine.loseName(kind); err != nil || kind == WALIndex {
		return err
	}
	t.sides.forget(kind)
	if err := t.sides.watch(kind); err != nil {
		return err
	}
	if err := t.sides.markForeign(kind); err != nil {
		return err
	}
	return t.machine.scanJournals(publishedOnly)
}

// TruncateSide sets the length of a side file. The handle is nil for a truncation
// by path or by O_TRUNC.
func (t *Tracker) TruncateSide(kind Kind, h *Handle, size int64) (Ack, error) {
	if h == nil || h.side != t.sides.get(kind) {
		return t.truncateByPath(kind, size)
	}
	if kind == WALIndex {
		// There is no scan here: readers need this truncation even when commits fail.
		h.side.staleIndex = false
		return Done, h.side.file.Truncate(size)
	}
	if err := t.machine.scanJournals(publishedOnly); err != nil {
		return Done, err
	}
	if kind == Journal && t.machine.mode == journalMode && size == 0 {
		if err := t.machine.endJournalOrAbort(t.journal.outcomeAtEnd()); err != nil {
			return Done, err
		}
	}
	if err := h.side.file.Truncate(size); err != nil {
		return Done, err
	}
	if err := t.machine.scanJournals(publishedOnly); err != nil {
		return Done, err
	}
	return t.machine.takeDueAck(), nil
}

// truncateByPath treats the caller as a foreign writer, because SQLite always
// truncates through a descriptor.
func (t *Tracker) truncateByPath(kind Kind, size int64) (Ack, error) {
	if err := t.sides.watch(kind); err != nil {
		return Done, err
	}
	side := t.sides.get(kind)
	if h := t.handles.justOpened; h != nil && h.connection && h.side == side {
		// The kernel splits an open with O_TRUNC into a plain open and a truncation by
		// path. So the open just before this was not SQLite's after all.
		h.connection = false
		side.connections--
		side.foreignWriters++
	}
	if err := t.machine.admitForeignWriter(kind); err != nil {
		return Done, err
	}
	if err := side.file.Truncate(size); err != nil {
		return Done, err
	}
	if err := t.sides.markForeign(kind); err != nil {
		return Done, err
	}
	return Done, t.machine.scanJournals(publishedOnly)
}
