package tracker

import "fmt"

// A journalTxn is what is known about the transaction of one rollback journal,
// and about its writer.
type journalTxn struct {
	id journalID
	// writer is the handle that has changed the database, or nil if none has yet.
	writer *Handle
	// writersJournal is the handle through which the writer's connection has the journal open.
	writersJournal *Handle

	// everSynced is true once the writer has synced the database, and so expects a
	// durable commit.
	everSynced bool
	// fullySynced is true if the writer has changed nothing since it synced the database.
	fullySynced bool
	// lockHeld is true if the mount found SQLite's exclusive lock held during the
	// unlink that is in progress.
	lockHeld bool
	// writeFailed is true if a change of the database has failed.
	writeFailed bool

	// mayChangeWriter is true if a connection has opened or released the journal since
	// the writer began. Another connection may then be about to roll the transaction back.
	mayChangeWriter bool
	// reopenedByWriter is true if the writer has closed the journal and then written
	// again, as it does when it rolls back after an error.
	reopenedByWriter bool
	// abandoned is true once the transaction can no longer be finished by its writer.
	// Any further writes are a rollback.
	abandoned bool
	// spansDatabases is true if a connection found the journal hot and naming a
	// super-journal, and has not written anything back since.
	spansDatabases bool

	// mayPredatePull is true if the writer may have begun before the last pull, which
	// is possible for a connection that takes no locks.
	mayPredatePull bool
	// predatesPull is true once that is certain. The transaction then must not commit.
	predatesPull bool
}

var errPredatesPull = fmt.Errorf("%w by a pull during a transaction that took no locks", ErrStale)

// closedByWriter reports whether the writer has closed the journal since its last change.
func (x *journalTxn) closedByWriter() bool { return x.writersJournal.closedWithout(x.writer) }

// writerMayBeDead reports whether the writer may have died before it finished.
// The transaction must have a writer.
func (x *journalTxn) writerMayBeDead() bool {
	return x.writer.flushed.Load() && !x.lockHeld && !x.closedByWriter()
}

// admitWriter makes h the transaction's writer, or refuses its change because
// another writer is in the transaction. The second argument is the journal's
// handle that SQLite opened last.
func (x *journalTxn) admitWriter(h, newestJournal *Handle) error {
	if x.predatesPull {
		return errPredatesPull
	}
	newWriter := x.writer != nil && x.writer != h
	if !h.mayBeSQLite() || newWriter && !x.mayChangeWriter && !x.writer.released {
		return fmt.Errorf("%w: a connection is in a transaction", ErrBusy)
	}
	if newWriter {
		x.abandoned = x.abandoned || x.writer.released
		x.mayChangeWriter = false
	}
	reopened := x.writer == h && x.mayChangeWriter && x.closedByWriter()
	x.reopenedByWriter = x.reopenedByWriter || reopened
	if x.writer != h || reopened {
		x.writersJournal = newestJournal
	}
	x.writersJournal.closedBy.clear()
	x.writer = h
	x.fullySynced = false
	x.lockHeld = false
	x.spansDatabases = false
	return nil
}

func (x *journalTxn) noteDatabaseSync(h *Handle) {
	if h == x.writer {
		x.everSynced = true
		x.fullySynced = true
	}
}
