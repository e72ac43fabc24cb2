package tracker

import (
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// Sync says that a program has called fsync on the handle.
func (t *Tracker) Sync(h *Handle) (Ack, error) {
	if h.kind == Database {
		return t.syncDatabase(h)
	}
	if h.side.void || h.connection && h.kind == WAL && h.side != t.sides[WAL] {
		return Done, fmt.Errorf("%w, or its WAL deleted, under this connection", ErrStale)
	}
	if h.side != t.sides[h.kind] {
		return SyncFile, nil
	}
	if !h.connection {
		return SyncFile, t.look(publishedOnly) // the next mount must know that it was copied in
	}
	d := publishedOnly
	if h.kind == WAL {
		d = syncing
	}
	if err := t.look(d); err != nil {
		if h.kind == WAL && t.follower != nil {
			t.follower.refuseFrom(t.follower.cursor)
		}
		return Done, err
	}
	if h.kind == WAL && t.follower != nil {
		t.follower.noteSync()
	}
	if h.kind == Journal {
		begun, err := sqlite.JournalBegun(h.side.file)
		if err != nil {
			return Done, err
		}
		h.side.synced = begun
	}
	switch {
	case t.mode == heldMode || t.hold != nil && h.kind == WAL:
		// A transaction that fails here has not touched the database.
		return SyncFile, t.checkRemoteDurability()
	case t.hold != nil:
		return SyncFile, nil
	case t.owed:
		return t.takeOwed(), nil
	case h.kind == WAL && t.mode == walMode && t.follower.hasFrames():
		return Replicate, nil
	case t.mode != plainMode || t.file.isDatabase():
		// The volume holds committed states only, so no crash needs this file.
		return Done, nil
	}
	return SyncFile, nil
}

// SyncFailed says that the program was told of an error after all, because the
// Ack of its fsync could not be done.
func (t *Tracker) SyncFailed(h *Handle) {
	if h.kind == WAL && t.follower != nil {
		t.follower.noteFailedSync()
	}
}

func (t *Tracker) syncDatabase(h *Handle) (Ack, error) {
	if err := h.check(); err != nil {
		return Done, err
	}
	if err := t.noticeRewrite(); err != nil {
		return Done, err
	}
	if err := t.look(publishedOnly); err != nil {
		return Done, err
	}
	if t.hold != nil {
		if err := t.vouch(h); err != nil {
			return Done, err
		}
	}
	switch t.mode {
	case journalMode:
		t.txn.noteSync(h)
		return Done, nil
	case walMode:
		return Persist, nil // a checkpoint, whose pages the volume has
	case plainMode:
		if t.opts.ReadOnly {
			return Done, nil
		}
		t.owed = false
		return Replicate, t.commitPending()
	}
	if err := t.syncHold(); err != nil {
		return Done, err
	}
	if t.mode == unrecoveredMode && (t.connected(Journal) || t.connected(WAL)) {
		return Done, nil // SQLite is applying the journal, and its end will wait
	}
	return Done, t.checkRemoteDurability()
}

func (t *Tracker) checkRemoteDurability() error {
	if t.opts.RemoteDurability {
		return fmt.Errorf("%w, so the remote cannot acknowledge it", ErrWithheld)
	}
	return nil
}

func (t *Tracker) takeOwed() Ack {
	if !t.owed {
		return Done
	}
	t.owed = false
	return Replicate
}
