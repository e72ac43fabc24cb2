package tracker

// A verdict is what becomes of a transaction whose journal ends.
type verdict int

const (
	// commit makes it a commit.
	commit verdict = iota
	// rolledBack drops it. The file is as it was, but for free pages and its length.
	rolledBack
	// abandon drops it, and with it what its dead writer has left in the file.
	abandon
	// holdBack keeps it in the file and out of the volume.
	holdBack
	// refuse says that the journal must not end.
	refuse
)

// verdictOfConnection is for a journal that SQLite has ended. It ends a rollback
// as it ends a commit, but that must make no commit here: it could conflict, and
// free pages, which no journal restores, would carry a part of the transaction
// to other clients.
func (t *Tracker) verdictOfConnection() verdict {
	x := &t.txn
	switch {
	case x.outdated:
		return abandon
	case x.spansDatabases && x.complete:
		// It wrote nothing back, so it has found that the commit point was passed.
		return commit
	case x.abandoned || t.journalRolledBack():
		return rolledBack
	case x.afterPull:
		// The first commit after a pull writes the header, and this one has not.
		return abandon
	}
	return commit
}

func (t *Tracker) journalRolledBack() bool {
	if t.txn.writersJournal == t.lastJournal {
		return t.file.rolledBack(exclusiveConnection)
	}
	return t.file.rolledBack(connection)
}

// verdictAtUnlink is for a journal that anyone may be unlinking. SQLite closes
// the journal first, and keeps the database open and locked. But a child process
// may have inherited either file, and may outlive the writer.
func (t *Tracker) verdictAtUnlink() verdict {
	x := &t.txn
	if (x.writer == nil || x.writer.released) && !x.spansDatabases {
		return abandon
	}
	v := t.verdictOfConnection()
	// A writer that syncs its journal syncs the database too, before it is done.
	journal := t.sides[Journal]
	syncs := journal.synced
	atWork := t.connected(Journal) && (syncs || !x.closedByWriter() || journal.newest != x.writersJournal)
	if v == rolledBack || x.complete || v == abandon && !atWork {
		return v
	}
	dead := x.mayBeDead()
	switch {
	case dead && syncs:
		return abandon
	case dead:
		return holdBack
	case atWork:
		return refuse
	case syncs || t.mayHaveGivenUp():
		return holdBack
	}
	return commit
}

// mayHaveGivenUp reports whether the writer may have closed the journal after an
// error. SQLite then unlocks, and leaves the rollback to the next reader.
func (t *Tracker) mayHaveGivenUp() bool {
	return !t.txn.locked && (t.txn.failed || !t.file.counterChanged())
}

// A Doubt is what the verdict on an unlink of the journal lacks.
type Doubt int

const (
	// NoDoubt lacks nothing.
	NoDoubt Doubt = iota
	// JournalOpen may end soon: a dying writer or a child process is closing it.
	JournalOpen
	// WriterGone is a writer that may have died or given up. [Tracker.FoundLocked] ends it.
	WriterGone
)

// Doubt says whether an unlink of the journal would gain from waiting.
func (t *Tracker) Doubt() Doubt {
	x := &t.txn
	switch {
	case t.mode != journalMode || x.writer == nil || x.writer.released || x.abandoned || x.complete:
		return NoDoubt
	case t.connected(Journal):
		return JournalOpen
	case x.mayBeDead(), t.mayHaveGivenUp() && !t.journalRolledBack():
		return WriterGone
	}
	return NoDoubt
}

// FoundLocked says that someone holds SQLite's exclusive lock on the database. A
// dead process holds none, and its children inherit none.
func (t *Tracker) FoundLocked() { t.txn.locked = t.mode == journalMode }
