package tracker

// The tracker cannot see SQLite's locks, or files outside the mount. The mount
// probes them on its behalf, and reports the results with these events.

// FoundLocked reports that some process holds SQLite's exclusive lock on the
// database. This shows that the writer is alive: a dead process holds no locks,
// and its children do not inherit them.
func (t *Tracker) FoundLocked() { t.journal.txn.lockHeld = t.machine.mode == journalMode }

// FoundWriter reports whether SQLite's locks show a writer of the WAL. If there is
// none, an unpublished transaction is undone. No fsync may have been in progress
// since the mount read the locks.
func (t *Tracker) FoundWriter(writing bool) error {
	if !writing {
		return t.machine.scanJournals(dropUnpublished)
	}
	err := t.machine.scanJournals(publishedOnly)
	if t.HasUnpublished() {
		t.wal.committer.doubtUnpublished() // the lock may belong to a different writer
	}
	return err
}

// SuperJournal returns the path of the super-journal that a hot journal names. It
// returns "" unless the dead writer had written and synced all of its pages. Such
// a transaction spans several databases, and it has passed its commit point if
// the super-journal no longer exists.
func (t *Tracker) SuperJournal() (string, error) {
	err := t.machine.scanJournals(publishedOnly)
	if err != nil || t.State() != HotJournal || !t.journal.txn.fullySynced {
		return "", err
	}
	return t.journal.superJournal()
}

// SuperJournalGone reports that the super-journal at path does not exist. If the
// hot journal still names that path, its transaction commits.
func (t *Tracker) SuperJournalGone(path string) error {
	if named, err := t.SuperJournal(); named == "" || named != path {
		return err
	}
	if err := t.machine.endJournal(outcomeCommit); err != nil {
		return err
	}
	return t.sides.empty(Journal)
}
