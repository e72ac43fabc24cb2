package tracker

import "github.com/RoaringBitmap/roaring/v2"

// An Exclusion says how programs are kept away from the file during a pull.
type Exclusion int

const (
	// NotOpen means that no program has the file open, or that the programs which do
	// will keep the old content under another inode.
	NotOpen Exclusion = iota
	// RollbackLocks means that the mount holds SQLite's locks for the rollback modes.
	RollbackLocks
	// WALLocks means that the mount holds SQLite's locks for WAL mode. After the
	// pull, the mount must reset the wal-index to that of an empty WAL.
	WALLocks
)

// A PullOptions describes how a pull changes the volume's content to the remote's.
type PullOptions struct {
	Exclusion Exclusion
	// Reset means that Apply saves this client's commits elsewhere. Everything in the
	// file is then committed first, even if it would otherwise be withheld.
	Reset bool
	// Apply changes the volume, and returns the 4 KiB pages that it may have changed.
	// It fails if the volume has uncommitted writes.
	Apply func() (*roaring.Bitmap, error)
}

func (m *stateMachine) pull(s PullOptions) error {
	if err := m.preparePull(s); err != nil {
		return err
	}
	var before headerSnapshot
	if s.Exclusion != NotOpen {
		before = m.file.snapshotHeader()
	}
	changed, err := s.Apply()
	if err != nil {
		return err
	}
	m.effects.invalidate(changed)
	if m.wal.active() {
		m.effects.invalidate(m.wal.committer.overlay.differingPages())
	}
	var patch *headerPatch
	if s.Exclusion == NotOpen {
		m.handles.fenceAll()
		if changed.Contains(0) {
			m.file.noteHeader(nil) // unknown until SQLite reads it again
		}
	} else {
		m.handles.pulls++
		patch = m.file.patch().afterPull(before, m.opts.Volume, changed, s.Exclusion == WALLocks)
	}
	m.file.resetWithPatch(patch)
	m.stopWAL()
	m.pending.reset()
	m.handles.lastWriter = nil
	m.durabilityDue = false
	// The content has changed, so the pull must report success. If the cleanup fails,
	// every scan retries it, and fails until the cleanup is done.
	m.pendingCleanup = func() error { return m.cleanUpAfterPull(s.Exclusion) }
	_ = m.pendingCleanup()
	return nil
}

// cleanUpAfterPull empties the journal and the WAL, which belong to the old content.
func (m *stateMachine) cleanUpAfterPull(exclusion Exclusion) error {
	if exclusion == NotOpen {
		if err := m.sides.revokeConnected(); err != nil {
			return err
		}
	}
	if err := m.sides.emptyAllValid(); err != nil {
		return err
	}
	m.pendingCleanup = nil
	if m.withheld.active() {
		return m.endWithholding()
	}
	return nil
}

// preparePull commits or drops the open transaction where that is safe. If
// uncommitted writes remain, Switch.Apply refuses the pull.
func (m *stateMachine) preparePull(s PullOptions) error {
	if err := m.scanJournals(dropUnpublished); err != nil {
		return err
	}
	if m.withheld.active() {
		return m.prepareWithheldForPull(s)
	}
	if s.Exclusion != NotOpen {
		if err := m.journal.checkNoLocklessWriter(m.state() == Journaling); err != nil {
			return err
		}
	}
	switch {
	case m.mode == journalMode:
		return m.discardJournal()
	case m.mode == walMode || m.opts.ReadOnly:
		return nil
	case s.Reset:
		return m.pending.commit()
	case s.Exclusion != NotOpen && m.pending.rolledBack():
		return m.pending.commit() // this drops a transaction that was rolled back
	case m.handles.hasWriter():
		return nil
	}
	if err := m.commitUnsynced(); err != nil || !m.withheld.active() {
		return err
	}
	return m.errWithheld()
}

func (m *stateMachine) prepareWithheldForPull(s PullOptions) error {
	if !s.Reset {
		return m.errWithheld()
	}
	if err := m.file.commit(nil); err != nil {
		return err
	}
	// The pull may still fail. A draft on top of the new commit then makes the next
	// mount keep the side files.
	return m.beginWithholding(m.withheld.facts)
}
