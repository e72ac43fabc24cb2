package tracker

import "errors"

// Open reports that a program has opened or created a file. It never fails for
// the database.
func (t *Tracker) Open(kind Kind, access Access) (*Handle, error) {
	h := t.handles.newHandle(kind, access)
	if kind == Database {
		return h, nil
	}
	if err := t.openSide(h); err != nil {
		return nil, err
	}
	t.handles.justOpened = h
	return h, nil
}

func (t *Tracker) openSide(h *Handle) error {
	if err := t.sides.watch(h.kind); err != nil {
		return err
	}
	h.side = t.sides.get(h.kind)
	// SQLite opens the database before any of its side files.
	h.connection = h.access == ReadWrite && t.handles.anyOpen()
	if h.connection {
		return t.connect(h)
	}
	if h.access == ReadOnly {
		return nil
	}
	if err := t.machine.admitForeignWriter(h.kind); err != nil {
		return err
	}
	h.side.foreignWriters++
	// The program may overwrite the file without a further event.
	if err := t.machine.recordOwnSideFiles(); err != nil {
		h.side.foreignWriters--
		return err
	}
	return nil
}

// connect handles SQLite's open of a side file.
func (t *Tracker) connect(h *Handle) error {
	var err error
	switch h.kind {
	case Journal:
		err = t.connectJournal(h)
	case WAL:
		t.wal.noteConnection()
	case WALIndex:
		err = h.side.noteIndexConnection()
	}
	if err != nil {
		return err
	}
	h.side.connections++
	if t.machine.mode != unrecoveredMode {
		return nil
	}
	t.effects.requestScan(ScanEventually)
	err = t.machine.scanJournals(publishedOnly)
	if err != nil {
		h.side.connections--
	}
	return err
}

func (t *Tracker) connectJournal(h *Handle) error {
	if t.machine.mode == journalMode {
		if err := t.machine.scanJournals(publishedOnly); err != nil {
			return err
		}
	}
	if t.machine.mode == journalMode {
		if err := t.journal.noteReopened(); err != nil {
			return err
		}
	} else if h.side.connections == 0 {
		h.side.synced = false
	}
	h.side.newestConnection = h
	return nil
}

// Release reports that the last descriptor and the last mapping of the handle are gone.
func (t *Tracker) Release(h *Handle) error {
	switch {
	case h.kind == Database:
		return t.releaseDatabase(h)
	case h.access == ReadOnly:
		return nil
	case h.connection:
		return t.disconnect(h)
	}
	var err error
	if t.sides.isCurrent(h) {
		err = t.sides.markForeign(h.kind)
	}
	h.side.foreignWriters--
	return errors.Join(err, t.machine.scanJournals(publishedOnly))
}

// disconnect handles SQLite's release of a side file.
func (t *Tracker) disconnect(h *Handle) error {
	var err error
	if h.kind == WALIndex && h.side.connections == 1 {
		// This is the last moment at which the wal-index can be trusted.
		err = t.machine.scanJournals(publishedOnly)
	}
	h.side.connections--
	if h.kind == Journal && t.sides.isCurrent(h) && t.machine.mode == journalMode {
		t.journal.noteReleased()
	}
	if h.side.connections == 0 && t.sides.isCurrent(h) {
		if h.kind == WALIndex {
			t.sides.forget(WALIndex)
		} else if h.side.emptyWhenClosed {
			err = t.sides.empty(h.kind)
		}
	}
	return errors.Join(err, t.machine.scanJournals(publishedOnly))
}

func (t *Tracker) releaseDatabase(h *Handle) error {
	current := t.handles.release(h)
	if !current || h.access == ReadOnly {
		return nil
	}
	if err := t.machine.detectRewrite(); err != nil {
		return err
	}
	if err := t.machine.scanJournals(publishedOnly); err != nil {
		return err
	}
	lastAuthor := t.pending.writes.hasAuthor(h) && !t.pending.writes.hasOpenAuthor()
	switch {
	case t.machine.mode == maybeTornMode && lastAuthor:
		return t.machine.recheckTorn()
	case t.machine.mode != plainMode:
		return nil
	case !t.handles.hasWriter():
		return t.machine.commitUnsynced()
	case lastAuthor && t.file.isDatabase():
		// Idle connections keep the file open for writing, perhaps forever, so the
		// commit cannot wait for the last writable handle.
		return t.machine.commitUnsynced()
	}
	return nil
}
