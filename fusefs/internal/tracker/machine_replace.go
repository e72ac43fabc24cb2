package tracker

import (
	"errors"
	"io"
)

// A program can replace the file in three ways: by truncating it to zero, by
// overwriting all of it, or by giving its name to another file. In each case, a
// journal or WAL that a connection wrote for the old content must be emptied, or
// SQLite would apply it to the new content. A foreign journal or WAL may belong to
// the new content, so it stays.

// prepareEmptying is called before the file is truncated to zero.
func (m *stateMachine) prepareEmptying() error {
	switch m.mode {
	case journalMode:
		return m.discardJournal()
	case walMode:
		if err := m.endWAL(); err != nil {
			return err
		}
		return m.sides.empty(WAL)
	case unrecoveredMode, maybeTornMode:
		return m.prepareEmptyingWithheld()
	default:
		return m.sides.emptyObsolete()
	}
}

func (m *stateMachine) prepareEmptyingWithheld() error {
	if err := errors.Join(m.sides.emptyObsolete(), m.sides.recordIDs()); err != nil {
		return err
	}
	journal, wal, err := m.sides.unapplied()
	if err != nil {
		return err
	}
	if !journal && !wal {
		return m.endWithholding()
	}
	m.mode = unrecoveredMode
	return m.withheld.updateFacts(withheldFacts{written: true})
}

// detectRewrite treats withheld content as replaced if a program other than SQLite
// has overwritten the database from start to end. It is called when a writer
// syncs or closes the file.
func (m *stateMachine) detectRewrite() error {
	writes := &m.pending.writes
	if !m.withheld.active() || writes.rewrittenTo == 0 {
		return nil
	}
	// A tool that writes only the blocks that differ ends by setting the length. That
	// counts as a rewrite too, unless the blocks that it skipped may be torn.
	if writes.rewrittenTo < m.file.minLength() && (!writes.endsInTruncation || m.mode == maybeTornMode) {
		return nil
	}
	writes.rewrittenTo = 0
	writes.emptied = true
	if err := m.sides.emptyObsolete(); err != nil {
		return err
	}
	return m.trustWithheld()
}

// A FillFunc writes a file's content, and returns its length.
type FillFunc func(io.WriterAt) (int64, error)

func (m *stateMachine) replace(retire func(View), fill FillFunc) error {
	if err := m.prepareReplace(); err != nil {
		return err
	}
	volume := m.opts.Volume
	retire(volume.View())
	before := m.file.overrides()
	foreign, err := m.sides.anyValidForeign()
	if err == nil {
		err = m.writeReplacement(fill, foreign)
	}
	if err != nil {
		volume.Rollback()
		m.file.setOverrides(before)
		if m.withheld.active() {
			err = errors.Join(err, m.withheld.reload())
		}
		return err
	}
	m.file.setCommitted(overrides{})
	if m.wal.active() {
		m.wal.stop()
	}
	m.handles.fenceAll()
	m.databaseUnlinked = false
	m.journal.reset()
	m.pending.writes = writeSummary{emptied: volume.Uncommitted()}
	// The kernel has the new header in its cache, so no read will reveal it.
	header, _, _ := readHeader(volume)
	m.file.noteHeader(header[:])
	if !foreign {
		m.mode = plainMode
	}
	// The name has the new file now, so the replacement must report success. If the
	// cleanup fails, every scan retries it, and fails until the cleanup is done.
	m.pendingCleanup = m.cleanUpAfterReplace
	_ = m.pendingCleanup()
	return nil
}

func (m *stateMachine) cleanUpAfterReplace() error {
	if err := errors.Join(m.sides.revokeConnected(), m.sides.emptyObsolete()); err != nil {
		return err
	}
	m.pendingCleanup = nil
	if m.withheld.active() && m.mode == plainMode {
		return m.endWithholding()
	}
	return nil
}

// prepareReplace commits, withholds or aborts the open transaction, so that the
// replacement can overwrite it without losing anything.
func (m *stateMachine) prepareReplace() error {
	if err := m.scanJournals(publishedOnly); err != nil {
		return err
	}
	switch m.mode {
	case plainMode:
		return m.commitUnsynced()
	case journalMode:
		if writer := m.journal.txn.writer; writer != nil {
			writer.fenced = true
		}
		m.journal.abort()
	case walMode:
		return m.wal.committer.keepOnlyIfCommitted()
	}
	return nil
}

// writeReplacement writes the new content and commits it. If a foreign journal or
// WAL belongs to the content, it withholds the content instead.
func (m *stateMachine) writeReplacement(fill FillFunc, foreignJournal bool) error {
	volume := m.opts.Volume
	volume.Rollback()
	if err := volume.Truncate(0); err != nil {
		return err
	}
	if fill != nil {
		length, err := fill(volume)
		if err != nil {
			return err
		}
		if err := volume.Truncate(length); err != nil {
			return err
		}
	}
	switch {
	case foreignJournal:
		if err := m.sides.recordIDs(); err != nil {
			return err
		}
		return m.beginWithholding(withheldFacts{written: true})
	case fill == nil:
		return nil
	}
	if err := volume.Commit(nil); err != nil {
		return err
	}
	return volume.Persist()
}
