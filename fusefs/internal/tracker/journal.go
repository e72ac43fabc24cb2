package tracker

import (
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// A rollbackJournal owns the open transaction while SQLite has a valid rollback
// journal. Such a transaction ends when its journal does: when the journal is
// unlinked or truncated, or its header is zeroed or rewritten. The fsync of the
// database comes earlier, and only shows that the commit must be durable.
type rollbackJournal struct {
	file    *databaseFile
	sides   *sideFiles
	handles *handleSet

	// txn is zero outside journalMode.
	txn journalTxn
}

var errJournalInUse = fmt.Errorf("%w: a connection is in the transaction of that journal", ErrBusy)

// begin starts a transaction. The handle is about to change the database, or is nil.
func (j *rollbackJournal) begin(id journalID, h *Handle) {
	j.txn = journalTxn{id: id, mayPredatePull: j.handles.mayHaveMissedPull(h)}
}

func (j *rollbackJournal) reset() { j.txn = journalTxn{} }

// abort drops the transaction's changes while the journal stays valid. SQLite
// will then play the journal back.
func (j *rollbackJournal) abort() {
	j.file.rollback()
	j.txn.abandoned = true
	j.txn.fullySynced = false
}

// noteReleased is called when a connection releases the valid journal.
func (j *rollbackJournal) noteReleased() { j.txn.mayChangeWriter = true }

// noteReopened is called when a connection opens the valid journal, as SQLite does
// to roll it back. While the writer's handle is open, this does not abandon the
// transaction, because the opener may be wrong to think that the writer is dead.
func (j *rollbackJournal) noteReopened() error {
	j.txn.mayChangeWriter = true
	if j.txn.writer != nil && !j.txn.writer.released {
		return nil
	}
	j.txn.abandoned = true
	super, err := j.superJournal()
	j.txn.spansDatabases = super != ""
	return err
}

// apply makes a change that journalTxn.admitWriter has admitted.
func (j *rollbackJournal) apply(h *Handle, c change) (int, error) {
	txn := &j.txn
	if txn.mayPredatePull && !txn.abandoned && c.kind == writeChange && c.touchesHeader() {
		predatesPull, err := j.beganBeforePull()
		if err != nil {
			return 0, err
		}
		if predatesPull {
			// The writes of the rollback will fail too, which makes SQLite drop its cache.
			txn.predatesPull = true
			j.file.rollback()
			return 0, errPredatesPull
		}
		txn.mayPredatePull = false
		j.handles.markUpToDate(h)
	}
	n, err := j.file.apply(c)
	txn.writeFailed = txn.writeFailed || err != nil
	if err == nil || c.kind != writeChange {
		return n, err
	}
	// The write has failed, but it may be part of a rollback. A rollback must succeed
	// without disk space, or a full disk would block all reads. Dropping the open
	// transaction has the same result as the rollback, and needs no space.
	if txn.abandoned {
		j.file.rollback()
	}
	if c.matches(j.file) {
		return len(c.data), nil
	}
	if !j.file.matchesLastCommit(c) {
		return n, err
	}
	j.file.rollback()
	txn.abandoned = true
	if txn.reopenedByWriter {
		return len(c.data), nil
	}
	// SQLite may only be rolling back to a savepoint. The error makes it roll back the
	// whole transaction, as the tracker just has.
	return n, err
}

// beganBeforePull compares the change counter that the writer saved in its journal
// with the counter that programs read now. Every pull raises the latter.
func (j *rollbackJournal) beganBeforePull() (bool, error) {
	saved, found, err := sqlite.JournaledHeader(j.sides.get(Journal).file)
	if !found {
		return false, err
	}
	current, ok, err := readHeader(j.file)
	return err == nil && (!ok || saved.Number(sqlite.CounterAt) != current.Number(sqlite.CounterAt)), err
}

// carryOut commits or drops the open transaction. For outcomeWithhold it does
// nothing, and the caller withholds the transaction.
func (j *rollbackJournal) carryOut(outcome journalOutcome) error {
	switch outcome {
	case outcomeCommit:
		if err := j.file.commitDatabase(); err != nil {
			return err
		}
		j.handles.lastWriter = j.txn.writer
		j.handles.lastJournal = j.txn.writersJournal
	case outcomeRolledBack:
		j.file.rollbackKeepingLength()
	case outcomeInUse:
		// The unlink was not refused because the database itself has been deleted.
		j.txn.writer.fenced = true
		j.file.rollback()
	case outcomeDiscard:
		j.file.rollback()
	}
	return nil
}

// superJournal returns the path of the super-journal that the journal names, or "".
func (j *rollbackJournal) superJournal() (string, error) {
	f := j.sides.get(Journal).file
	size, err := f.Size()
	if err != nil {
		return "", err
	}
	return sqlite.SuperJournal(f, size)
}

// checkNoLocklessWriter is called while the mount holds SQLite's locks. It fails if
// the journal reveals a connection that is writing in spite of them.
func (j *rollbackJournal) checkNoLocklessWriter(inTransaction bool) error {
	side := j.sides.get(Journal)
	connected := j.sides.connected(Journal)
	var err error
	if !inTransaction && connected {
		inTransaction, err = sqlite.JournalBegun(side.file)
	}
	if inTransaction {
		return fmt.Errorf("%w: a connection that takes no locks is in a transaction", ErrBusy)
	}
	// Only a connection in exclusive locking mode keeps its journal open after a commit.
	// It trusts its cache and does not write the header again, so nothing would reveal
	// that it had missed a pull.
	writer := j.handles.lastWriter
	if writer != nil && !writer.released && connected && !side.newestConnection.closedWithout(writer) {
		return fmt.Errorf("%w: a connection keeps its journal open, as in exclusive mode", ErrBusy)
	}
	return err
}
