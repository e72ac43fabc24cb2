package tracker

import (
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// This file has the transitions into and out of walMode.

// beginWALIfValid enters walMode if the WAL has a valid header.
func (m *stateMachine) beginWALIfValid() error {
	id, err := m.sides.identify(WAL)
	if !id.valid {
		return err
	}
	if m.opts.Volume.Length() == 0 && !m.sides.connected(WAL) {
		return nil // SQLite deletes the WAL of an empty database without applying it
	}
	if err := m.commitBeforeJournal(nil); err != nil || m.mode != plainMode {
		return err
	}
	if err := m.wal.begin(id.start); err != nil {
		return err
	}
	m.mode = walMode
	return nil
}

func (m *stateMachine) scanInWALMode(depth scanDepth) error {
	id, err := m.sides.identify(WAL)
	if err != nil {
		return err
	}
	if !id.valid || id.start != m.wal.committer.start {
		frames := m.wal.committer.cursor.Frames
		if err := m.endWAL(); err != nil {
			return err
		}
		if id.valid {
			m.effects.RestartedAfter = frames
		}
		return nil
	}
	if err := m.wal.commitNewTransactions(depth); err != nil || m.sides.connected(WAL) {
		return err
	}
	if foreign, err := m.sides.validForeign(Journal); !foreign {
		return err
	}
	return m.enterUnrecovered()
}

// endWAL returns to plainMode when the WAL is removed or starts a new generation.
func (m *stateMachine) endWAL() error {
	if err := m.wal.finishGeneration(m.handles.hasWriter()); err != nil {
		return err
	}
	m.stopWAL()
	return nil
}

// stopWAL returns from walMode to plainMode, and does nothing in other modes.
// Programs must no longer be reading the overlay.
func (m *stateMachine) stopWAL() {
	if m.wal.active() {
		m.wal.stop()
		m.mode = plainMode
	}
}

// admitChangeUnderWAL is called before a change of the database that matches no
// frame of the WAL.
func (m *stateMachine) admitChangeUnderWAL(h *Handle, c change) error {
	if m.sides.connected(WAL) {
		if c.kind == truncateChange && h.mayBeSQLite() {
			// A truncation has no content to compare with the frames, so it could still
			// be part of a WAL checkpoint.
			return m.withholdFile(true)
		}
		return m.admitForeignChangeUnderWAL()
	}
	// A program that starts at the first page may be rewriting the whole file, and is
	// let through. Any other change needs the WAL's frames to be in the file. If they
	// are not, either the WAL would later overwrite the change, or deleting the WAL
	// would undo committed transactions.
	if c.kind != writeChange || c.offset > 0 || len(c.data) < sqlite.HeaderSize {
		copied, err := m.wal.committer.fullyCopied()
		if err != nil {
			return err
		}
		if !copied {
			return fmt.Errorf("%w: a killed writer has left its WAL; open the database with SQLite, or delete the WAL", ErrBusy)
		}
	}
	return m.enterUnrecovered()
}

// admitForeignChangeUnderWAL is called before a program other than SQLite changes
// the database or its WAL.
func (m *stateMachine) admitForeignChangeUnderWAL() error {
	if m.sides.connected(WAL) {
		index, err := m.wal.readIndex(publishedOnly)
		if err != nil {
			return err
		}
		// A program that swaps the files under open connections invalidates their
		// wal-index first. Only such a program may discard frames.
		if !index.connected || index.valid {
			if err := m.wal.checkFullyCopied(); err != nil {
				return err
			}
		}
	}
	return m.enterUnrecovered()
}
