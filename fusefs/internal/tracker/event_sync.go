package tracker

import (
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// Sync reports that a program has called fsync on the handle.
func (t *Tracker) Sync(h *Handle) (Ack, error) {
	switch {
	case h.kind == Database:
		return t.syncDatabase(h)
	case h.side.revoked || h.connection && h.kind == WAL && !t.sides.isCurrent(h):
		return Done, fmt.Errorf("%w, or its WAL deleted, under this connection", ErrStale)
	case !t.sides.isCurrent(h):
		return SyncFile, nil
	case !h.connection:
		// The scan writes a draft, from which the next mount learns that the file is foreign.
		return SyncFile, t.machine.scanJournals(publishedOnly)
	}
	return t.syncConnection(h)
}

// syncConnection handles SQLite's fsync of a side file.
func (t *Tracker) syncConnection(h *Handle) (Ack, error) {
	depth := publishedOnly
	if h.kind == WAL {
		depth = includeSyncing
	}
	if err := t.machine.scanJournals(depth); err != nil {
		if h.kind == WAL && t.wal.active() {
			t.wal.committer.noteScanFailed()
		}
		return Done, err
	}
	if h.kind == WAL && t.wal.active() {
		t.wal.committer.noteSync()
	}
	if h.kind == Journal {
		begun, err := sqlite.JournalBegun(h.side.file)
		if err != nil {
			return Done, err
		}
		h.side.synced = begun
	}
	mode := t.machine.mode
	switch {
	case mode == maybeTornMode || t.withheld.active() && h.kind == WAL:
		// It is safe to fail here, since the transaction has not touched the database yet.
		return SyncFile, t.checkRemoteDurability()
	case t.withheld.active():
		return SyncFile, nil
	case t.machine.durabilityDue:
		return t.machine.takeDueAck(), nil
	case h.kind == WAL && mode == walMode && t.wal.committer.hasFrames():
		return Replicate, nil
	case mode != plainMode || t.file.isDatabase():
		// The volume holds only committed states, so recovery never needs this file.
		return Done, nil
	}
	return SyncFile, nil
}

func (t *Tracker) syncDatabase(h *Handle) (Ack, error) {
	if err := h.checkNotFenced(); err != nil {
		return Done, err
	}
	if err := t.machine.detectRewrite(); err != nil {
		return Done, err
	}
	if err := t.machine.scanJournals(publishedOnly); err != nil {
		return Done, err
	}
	if t.withheld.active() {
		if err := t.machine.trustIfSyncedBy(h); err != nil {
			return Done, err
		}
	}
	switch t.machine.mode {
	case journalMode:
		t.journal.txn.noteDatabaseSync(h)
		return Done, nil
	case walMode:
		return Persist, nil // this ends a WAL checkpoint, whose pages are already committed
	case plainMode:
		if t.opts.ReadOnly {
			return Done, nil
		}
		return Replicate, t.machine.commitSynced()
	}
	if err := t.withheld.sync(); err != nil {
		return Done, err
	}
	if t.machine.mode == unrecoveredMode && t.sides.journalOrWALConnected() {
		// SQLite is applying the journal. The event that ends the journal will wait
		// for the remote.
		return Done, nil
	}
	return Done, t.checkRemoteDurability()
}

// checkRemoteDurability fails an fsync of withheld content if the fsync promises
// that the remote has the content.
func (t *Tracker) checkRemoteDurability() error {
	if t.opts.RemoteDurability {
		return fmt.Errorf("%w, so the remote cannot acknowledge it", ErrWithheld)
	}
	return nil
}

// SyncFailed reports that the mount could not carry out the Ack of an fsync, and
// so has returned an error to the program.
func (t *Tracker) SyncFailed(h *Handle) {
	if h.kind == WAL && t.wal.active() {
		t.wal.committer.noteAckFailed()
	}
}
