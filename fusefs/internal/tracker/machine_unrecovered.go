package tracker

import (
	"errors"

	"graft/fusefs/internal/sqlite"
)

// In unrecoveredMode the file is a consistent database only together with its
// journal or WAL, and the pair does not continue the last commit. Either the
// journal or WAL is foreign, or the file was changed underneath it. The tracker
// withholds the file's content until SQLite has applied the journal or WAL.

func (m *stateMachine) enterUnrecovered() error { return m.withholdFile(false) }

// withholdFile stops committing from the journal or the WAL, and withholds the
// file exactly as programs see it now.
func (m *stateMachine) withholdFile(maybeTorn bool) error {
	facts := withheldFacts{
		maybeTorn:      maybeTorn,
		journaledSince: maybeTorn,
		written:        m.mode == plainMode && m.opts.Volume.Uncommitted(),
	}
	fromWAL := m.mode == walMode
	var err error
	switch {
	case fromWAL:
		err = m.wal.committer.stageOverlay()
	case facts.written:
		facts.maybeTorn, err = m.mayBeTorn()
	case m.mode == plainMode:
		err = m.file.stageLength()
	}
	if err == nil {
		err = errors.Join(m.sides.recordIDs(), m.beginWithholding(facts))
	}
	if !m.withheld.active() {
		if fromWAL {
			m.opts.Volume.Rollback()
		}
		return err
	}
	if fromWAL {
		m.file.setCommitted(overrides{patch: m.file.patch()})
		m.wal.stop()
	}
	m.journal.reset()
	return err
}

func (m *stateMachine) scanInUnrecoveredMode() error {
	journal, wal, err := m.sides.unapplied()
	switch {
	case err != nil || journal:
		return err
	case wal:
		return m.adoptWALIfInUse()
	case m.pending.writes.hasOpenForeignAuthor():
		return nil
	}
	return m.finishRecovery()
}

// finishRecovery returns to plainMode, once no journal or WAL belongs to the file.
func (m *stateMachine) finishRecovery() error {
	// If the database was deleted before its journal, nobody wants its content.
	if !m.withheld.facts.written || m.databaseUnlinked {
		m.file.rollback()
		m.pending.reset()
	} else if err := m.pending.commit(); err != nil {
		return err
	}
	m.durabilityDue = true // the commit replaces a draft that an fsync may have made durable
	return m.endWithholding()
}

// adoptWALIfInUse enters walMode once SQLite has accepted the WAL for this file.
func (m *stateMachine) adoptWALIfInUse() error {
	side := m.sides.get(WAL)
	stillCopying := side.foreignWriters > 0 || m.pending.writes.hasOpenForeignAuthor()
	if stillCopying || side.emptyWhenClosed || !side.recovered && !side.foreign {
		return nil
	}
	index, err := m.wal.readIndex(publishedOnly)
	if err != nil {
		return err
	}
	if index.valid && index.published.Salt == side.recordedID.start.Salt {
		// If connections stayed open while the WAL was copied in, the wal-index may
		// describe the WAL that was there before.
		reaches, err := m.sides.walReader.Reaches(index.published)
		if reaches {
			return m.adoptWAL(index.published.Frames)
		}
		if err != nil {
			return err
		}
	}
	if !side.recovered {
		return nil
	}
	return m.adoptWAL(sqlite.AllFrames)
}

// adoptWAL commits the withheld content together with the WAL's first frames, and
// enters walMode.
func (m *stateMachine) adoptWAL(frames uint32) error {
	if err := m.wal.adopt(frames, m.withheld.reload); err != nil {
		return err
	}
	m.mode = walMode
	m.sides.get(WAL).foreign = false // the frames that connections add continue this commit
	m.pending.reset()
	return m.endWithholding()
}
