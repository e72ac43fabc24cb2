package tracker

// In plainMode no journal or WAL is in effect. The open transaction commits at an
// fsync, at a close and at the end of the mount. It never commits on a timer,
// because the file could be torn at that moment.

func (m *stateMachine) scanInPlainMode() error {
	if m.sides.get(Journal) == nil && m.sides.get(WAL) == nil {
		return nil
	}
	foreign, err := m.sides.anyValidForeign()
	if err != nil {
		return err
	}
	if foreign {
		return m.enterUnrecovered()
	}
	if !m.sides.connected(Journal) {
		// The journal's writer may have died before it changed the database.
		if err := m.beginJournalIfValid(nil); err != nil || m.mode != plainMode {
			return err
		}
	}
	return m.beginWALIfValid()
}

// commitSynced commits the open transaction at an fsync. The fsync's own Ack makes
// all earlier commits durable too.
func (m *stateMachine) commitSynced() error {
	m.durabilityDue = false
	return m.pending.commit()
}

// commitUnsynced commits writes that no fsync has followed. If they may be half of
// a transaction, it withholds them instead.
func (m *stateMachine) commitUnsynced() error {
	m.pending.dropIfOnlyPreallocation()
	if m.opts.Volume.Uncommitted() {
		torn, err := m.mayBeTorn()
		if err != nil {
			return err
		}
		if torn {
			return m.enterMaybeTorn()
		}
	}
	return m.pending.commit()
}

// commitBeforeJournal commits or withholds the writes made without a journal, so
// that they do not become part of the transaction that is beginning. The handle
// is that transaction's writer, or nil if the writer is unknown.
func (m *stateMachine) commitBeforeJournal(h *Handle) error {
	switch {
	case !m.opts.Volume.Uncommitted():
		m.pending.reset()
		return nil
	case m.pending.writes.isOnlyAuthor(h):
		// A connection has one transaction at a time, so its earlier one is complete.
		return m.pending.commit()
	case m.pending.writes.hasOpenForeignAuthor():
		return m.enterMaybeTorn()
	}
	return m.commitUnsynced()
}

func (m *stateMachine) mayBeTorn() (bool, error) {
	return m.pending.mayBeTorn(m.sides.get(WAL) != nil)
}
