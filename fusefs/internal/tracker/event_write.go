package tracker

// Write writes to the database.
func (t *Tracker) Write(h *Handle, p []byte, offset int64) (int, error) {
	return t.routeChange(h, change{kind: writeChange, offset: offset, data: p})
}

// Truncate sets the database's length. The handle is nil for a truncation by path
// or by O_TRUNC.
func (t *Tracker) Truncate(h *Handle, size int64) error {
	_, err := t.routeChange(h, change{kind: truncateChange, offset: size})
	if err == nil && t.machine.mode == plainMode && !t.handles.hasWriter() {
		return t.machine.commitUnsynced() // no release will follow to trigger the commit
	}
	return err
}

// Allocate extends the database to size bytes, if it is shorter.
func (t *Tracker) Allocate(h *Handle, size int64) error {
	if size <= t.file.length() {
		return h.checkNotFenced()
	}
	return t.Truncate(h, size)
}

// Punch makes a range of the database read as zeros.
func (t *Tracker) Punch(h *Handle, offset, length int64) error {
	_, err := t.routeChange(h, change{kind: punchChange, offset: offset, length: length})
	return err
}

// routeChange passes a change of the database to the part that owns the open
// transaction in the current mode.
func (t *Tracker) routeChange(h *Handle, c change) (int, error) {
	if err := h.checkNotFenced(); err != nil {
		return 0, err
	}
	h.forgetFlush()
	// A WAL checkpoint makes many writes, and most can be recognized without a scan.
	if t.mayBeWALCheckpoint(h) && t.wal.committer.matchNewestPage(c) {
		return t.file.applyToOverlay(c)
	}
	if err := t.machine.scanJournals(publishedOnly); err != nil {
		return 0, err
	}
	if t.mayBeWALCheckpoint(h) {
		ok, err := t.wal.matchWALCheckpoint(c)
		if err != nil {
			return 0, err
		}
		if ok {
			return t.file.applyToOverlay(c)
		}
	}
	if err := t.machine.admitChange(h, c); err != nil {
		return 0, err
	}
	if t.machine.mode == journalMode {
		return t.journal.apply(h, c)
	}
	if h != nil && c.touchesHeader() {
		// A connection in exclusive locking mode need not write the header in its
		// later commits, so this may be the only proof that it has seen the last pull.
		t.handles.markUpToDate(h)
	}
	if t.machine.mode == plainMode {
		return t.pending.apply(h, c)
	}
	return t.machine.applyWithheld(h, c)
}

func (t *Tracker) mayBeWALCheckpoint(h *Handle) bool {
	return t.machine.mode == walMode && t.sides.connected(WAL) && h.mayBeSQLite()
}
