package tracker

import (
	"errors"
	"fmt"
)

// This file has what unrecoveredMode and maybeTornMode share, and the transitions
// of maybeTornMode.

// beginWithholding saves the open transaction in a new draft, and enters the mode
// that the facts call for. It may also be called to rewrite an existing draft.
func (m *stateMachine) beginWithholding(facts withheldFacts) error {
	// The draft is useless without the commit under it and the journals beside it.
	// Until now, the journals have never been synced.
	if err := errors.Join(m.opts.Volume.Persist(), m.sides.syncJournals()); err != nil {
		return err
	}
	own, err := m.sides.own()
	if err != nil {
		return err
	}
	facts.own = own
	if err := m.withheld.save(facts); err != nil {
		return err
	}
	m.setWithholdingMode()
	return nil
}

// recordOwnSideFiles keeps the draft, if there is one, up to date about who wrote the
// journal and the WAL.
func (m *stateMachine) recordOwnSideFiles() error {
	if !m.withheld.active() {
		return nil
	}
	own, err := m.sides.own()
	if err != nil {
		return err
	}
	return m.withheld.updateOwn(own)
}

func (m *stateMachine) setWithholdingMode() {
	m.sides.syncAfterEmptying = true
	m.mode = unrecoveredMode
	if m.withheld.facts.maybeTorn {
		m.mode = maybeTornMode
	}
}

// endWithholding removes the draft. The content must have been committed, unless
// it is no longer wanted.
func (m *stateMachine) endWithholding() error {
	m.sides.syncAfterEmptying = false
	if m.mode != walMode {
		m.mode = plainMode
	}
	return m.withheld.discard()
}

// applyWithheld makes a change in the open transaction, and appends it to the draft.
func (m *stateMachine) applyWithheld(h *Handle, c change) (int, error) {
	facts := m.withheld.facts
	facts.written = true
	if err := m.withheld.updateFacts(facts); err != nil {
		return 0, err
	}
	if m.withheld.draft.oversized() {
		if err := m.file.stageLength(); err != nil {
			return 0, err
		}
		if err := m.beginWithholding(facts); err != nil {
			return 0, err
		}
	}
	oldLength := m.file.length()
	n, err := m.file.apply(c)
	if err != nil && n == 0 {
		return 0, err
	}
	// The draft gets only the bytes that the volume accepted, so that replay cannot fail.
	c.data = c.data[:n]
	if err := m.withheld.draft.add(c); err != nil {
		return 0, err
	}
	m.pending.writes.note(h, c, oldLength)
	// SQLite opens the journal or the WAL before it writes to their database.
	if !h.mayBeSQLite() || m.mode == unrecoveredMode && !m.sides.journalOrWALConnected() {
		m.pending.writes.noteForeignChange(c)
	}
	if wal := m.sides.get(WAL); wal != nil && (!h.mayBeSQLite() || wal.connections == 0) {
		wal.recovered = false
	}
	return n, err
}

// enterMaybeTorn withholds the open transaction, which may be half of a
// transaction of SQLite's.
func (m *stateMachine) enterMaybeTorn() error {
	unlocked := m.pending.writes.closedWith(lockFree)
	return m.beginWithholding(withheldFacts{maybeTorn: true, written: true, writerUnlocked: unlocked})
}

func (m *stateMachine) scanInMaybeTornMode() error {
	journal, journalErr := m.sides.identify(Journal)
	wal, walErr := m.sides.identify(WAL)
	facts := m.withheld.facts
	facts.journaledSince = facts.journaledSince || journal.valid || wal.valid
	return errors.Join(journalErr, walErr, m.withheld.updateFacts(facts))
}

// recheckTorn is called when the last writer of possibly torn content has closed
// the file. That writer may have been SQLite, repairing the file from a journal
// outside the mount.
func (m *stateMachine) recheckTorn() error {
	if m.withheld.facts.journaledSince {
		if !m.file.rolledBack(anyProgram) {
			return nil
		}
	} else if torn, err := m.mayBeTorn(); torn || err != nil {
		return err
	}
	return m.trustWithheld()
}

// trustIfSyncedBy accepts an fsync as a program's statement that the file is
// consistent. SQLite's own fsync does not count if SQLite has merely added a
// transaction to the content that it found.
func (m *stateMachine) trustIfSyncedBy(h *Handle) error {
	if m.mode != maybeTornMode || m.opts.ReadOnly || m.withheld.facts.journaledSince && h.mayBeSQLite() {
		return nil
	}
	return m.trustWithheld()
}

// trustWithheld stops treating the content as torn. The content commits as soon as
// no journal or WAL belongs to it, which may be at once.
func (m *stateMachine) trustWithheld() error {
	if err := m.withheld.updateFacts(withheldFacts{written: true}); err != nil {
		return err
	}
	m.mode = unrecoveredMode
	if err := m.sides.recordIDs(); err != nil {
		return err
	}
	return m.scanJournals(publishedOnly)
}

func (m *stateMachine) errWithheld() error {
	if m.mode == maybeTornMode {
		return fmt.Errorf("%w: it may have half a transaction", ErrWithheld)
	}
	return fmt.Errorf("%w: SQLite has yet to apply its journal or WAL", ErrWithheld)
}
