package tracker

// This file has the transitions into and out of journalMode.

// beginJournalIfValid enters journalMode if the journal has a valid header. The
// handle is about to change the database, or is nil.
func (m *stateMachine) beginJournalIfValid(h *Handle) error {
	id, err := m.sides.identify(Journal)
	if !id.valid {
		return err
	}
	if !h.mayBeSQLite() {
		h = nil
	}
	if err := m.commitBeforeJournal(h); err != nil || m.mode != plainMode {
		return err
	}
	m.mode = journalMode
	m.journal.begin(id, h)
	m.effects.requestScan(ScanEventually)
	return nil
}

func (m *stateMachine) scanInJournalMode() error {
	id, err := m.sides.identify(Journal)
	switch {
	case err != nil:
		return err
	case id != m.journal.txn.id:
		return m.endJournal(m.journal.outcomeAtEnd())
	case m.sides.connected(Journal):
		return nil
	case m.journal.txn.predatesPull:
		return m.discardJournal() // playing it back would restore pages from before the pull
	}
	if foreign, err := m.sides.validForeign(WAL); !foreign || m.state() != HotJournal {
		return err
	}
	return m.enterUnrecovered()
}

// endJournalOrAbort is endJournal for a journal that is still valid, because the
// event that ends it has not been carried out yet. If the commit fails, so does
// that event. The journal then stays valid, and SQLite rolls the transaction back.
func (m *stateMachine) endJournalOrAbort(outcome journalOutcome) error {
	err := m.endJournal(outcome)
	if err != nil && m.mode == journalMode {
		m.journal.abort()
	}
	return err
}

func (m *stateMachine) endJournal(outcome journalOutcome) error {
	if err := m.journal.carryOut(outcome); err != nil {
		return err
	}
	if outcome == outcomeCommit && m.journal.txn.everSynced {
		m.durabilityDue = true
	}
	if outcome == outcomeWithhold {
		m.pending.writes = writeSummary{authors: []*Handle{m.journal.txn.writer}, bySQLite: true}
		if err := m.enterMaybeTorn(); err != nil {
			return err
		}
		// The writer may be dead, so the release of its handle must not count as
		// evidence that the transaction is complete.
		m.pending.writes.authors = nil
	} else {
		m.mode = plainMode
	}
	m.journal.reset()
	m.sides.get(Journal).synced = false
	return nil
}

// discardJournal drops the transaction, and empties the journal so that SQLite has
// nothing to roll back.
func (m *stateMachine) discardJournal() error {
	if err := m.sides.empty(Journal); err != nil {
		return err
	}
	return m.endJournal(outcomeDiscard)
}
