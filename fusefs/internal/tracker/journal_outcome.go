package tracker

// A journalOutcome is what happens to a transaction when its journal ends.
type journalOutcome int

const (
	// outcomeCommit commits the transaction.
	outcomeCommit journalOutcome = iota
	// outcomeRolledBack drops a transaction that SQLite has undone. The file differs
	// from the last commit only in its free pages and its length.
	outcomeRolledBack
	// outcomeDiscard drops the transaction, which removes its writes from the file.
	outcomeDiscard
	// outcomeWithhold keeps the writes in the file, but does not commit them.
	outcomeWithhold
	// outcomeInUse means that the writer still needs the journal, so it must not end.
	outcomeInUse
)

// outcomeAtEnd decides on a journal that SQLite itself has ended. SQLite ends the
// journal in the same way after a commit and after a rollback. A rollback must not
// become a commit of the volume: it could cause a conflict, and since a journal
// does not restore free pages, they would carry part of the transaction to other
// clients.
func (j *rollbackJournal) outcomeAtEnd() journalOutcome {
	txn := &j.txn
	switch {
	case txn.predatesPull:
		return outcomeDiscard
	case txn.spansDatabases && txn.fullySynced:
		// The connection that found the journal hot wrote nothing back. So it saw that
		// the transaction had passed its commit point.
		return outcomeCommit
	case txn.abandoned || j.rolledBack():
		return outcomeRolledBack
	case txn.mayPredatePull:
		// A connection that has seen a pull writes the header in its next commit. This
		// transaction did not write it.
		return outcomeDiscard
	}
	return outcomeCommit
}

func (j *rollbackJournal) rolledBack() bool {
	if j.txn.writersJournal == j.handles.lastJournal {
		return j.file.rolledBack(exclusiveConnection)
	}
	return j.file.rolledBack(connection)
}

// outcomeAtUnlink decides on a journal that is being unlinked, either by SQLite or
// by someone else. When SQLite commits, it closes the journal first, and keeps the
// database open and locked. But a child process may have inherited either file,
// and may outlive the writer. docs/tracker.md has these rules as a table.
func (j *rollbackJournal) outcomeAtUnlink() journalOutcome {
	txn := &j.txn
	if (txn.writer == nil || txn.writer.released) && !txn.spansDatabases {
		return outcomeDiscard
	}
	outcome := j.outcomeAtEnd()
	// A writer that syncs its journal also syncs the database before it commits.
	journal := j.sides.get(Journal)
	writerSyncs := journal.synced
	inUse := j.sides.connected(Journal) &&
		(writerSyncs || !txn.closedByWriter() || journal.newestConnection != txn.writersJournal)
	if outcome == outcomeRolledBack || txn.fullySynced || outcome == outcomeDiscard && !inUse {
		return outcome
	}
	mayBeDead := txn.writerMayBeDead()
	switch {
	case mayBeDead && writerSyncs:
		return outcomeDiscard
	case mayBeDead:
		return outcomeWithhold
	case inUse:
		return outcomeInUse
	case writerSyncs || j.writerMayHaveGivenUp():
		return outcomeWithhold
	}
	return outcomeCommit
}

// checkUnlink fails if the writer still needs the journal.
func (j *rollbackJournal) checkUnlink() error {
	if j.outcomeAtUnlink() != outcomeInUse {
		return nil
	}
	j.txn.lockHeld = false // the lock was probed for this unlink only
	return errJournalInUse
}

// writerMayHaveGivenUp reports whether the writer may have closed the journal after
// an error. SQLite then unlocks, and the next reader rolls the transaction back.
func (j *rollbackJournal) writerMayHaveGivenUp() bool {
	return !j.txn.lockHeld && (j.txn.writeFailed || !j.file.counterChanged())
}

// A UnlinkDoubt is what the tracker would need to know to decide on an unlink of the journal.
type UnlinkDoubt int

const (
	// NoDoubt means that waiting would not change the decision.
	NoDoubt UnlinkDoubt = iota
	// JournalOpen means that the journal is still open. A dying writer or a child
	// process may be about to close it.
	JournalOpen
	// WriterGone means that the writer may have died or given up.
	// [Tracker.FoundLocked] shows that it has not.
	WriterGone
)

func (j *rollbackJournal) doubt() UnlinkDoubt {
	txn := &j.txn
	switch {
	case txn.writer == nil || txn.writer.released || txn.abandoned || txn.fullySynced:
		return NoDoubt
	case j.sides.connected(Journal):
		return JournalOpen
	case txn.writerMayBeDead(), j.writerMayHaveGivenUp() && !j.rolledBack():
		return WriterGone
	}
	return NoDoubt
}
