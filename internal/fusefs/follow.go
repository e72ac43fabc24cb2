//go:build linux

package fusefs

import (
	"fmt"

	"graft"
	"graft/internal/sqlite"
)

// followLocked commits the transactions after the cursor.
func (m *Mount) followLocked(d depth) error {
	w := &m.wal
	published, indexed, err := m.publishedLocked(d)
	if err != nil {
		return err
	}
	if waiting, err := m.reviewLocked(d, published, indexed); waiting || err != nil {
		return err
	}
	limit := published.Frames
	if !indexed || d == syncing {
		limit = sqlite.AllFrames
	}
	for {
		t, ok, err := w.reader.Next(w.cursor, limit)
		if err == nil && !ok && w.cursor.Frames < published.Frames {
			if err = m.mendLocked(published.Frames); err == nil {
				t, ok, err = w.reader.Next(w.cursor, limit)
			}
		}
		if err == nil && ok {
			ok, err = m.stageLocked(t)
		}
		if err == nil && !ok && w.cursor.Frames < published.Frames {
			err = fmt.Errorf("%s is %w: frame %d and those after it fail their check", m.scratchName(walKind), graft.ErrDamaged, w.cursor.Frames+1)
		}
		if err != nil || !ok {
			return err
		}
		if err := m.takeLocked(t, t.End.Frames <= published.Frames, indexed); err != nil {
			m.volume.Rollback()
			return err
		}
		if w.unpublished != nil && w.undo == nil {
			m.putOffTickLocked()
			return nil
		}
	}
}

// mendLocked fills in the blank frames that SQLite has published, and the
// checksums of all that follow. It does so in the file, or a recovery would
// drop transactions that the volume has, and write over them.
func (m *Mount) mendLocked(published uint32) error {
	w := &m.wal
	if !w.mended {
		if blank, err := w.reader.StopsAtBlank(w.cursor); !blank {
			return err
		}
		w.mended = true
	}
	// No read or write of the WAL waits for txMu, so this may be done under it.
	defer m.invalidateScratch(walKind)
	return w.reader.Mend(m.scratch[walKind], w.cursor, published)
}

// reviewLocked decides on the unpublished transaction, and reports whether it
// still waits in the way of later ones.
func (m *Mount) reviewLocked(d depth, published sqlite.Cursor, indexed bool) (bool, error) {
	w := &m.wal
	t := w.unpublished
	if t == nil || published == t.End {
		return false, m.settleLocked(true)
	}
	now, ok, err := w.reader.Next(t.Start, t.End.Frames)
	switch {
	case err != nil:
		return false, err
	case !ok || now != *t:
		// If the WAL has restarted since its header was read, a checkpoint may
		// have taken the transaction. The next look decides.
		if valid, err := w.reader.Reopen(m.scratch[walKind]); !valid || w.reader.Start != w.start {
			return true, err
		}
		return false, m.settleLocked(false)
	case published.Frames >= t.End.Frames || !indexed && w.undo == nil:
		return false, m.settleLocked(true)
	case indexed && d == final:
		return false, m.settleLocked(false)
	}
	return w.undo == nil, nil
}

// settleLocked keeps or rewinds the unpublished transaction, if there is one.
func (m *Mount) settleLocked(keep bool) error {
	w := &m.wal
	t := w.unpublished
	var err error
	switch {
	case t == nil:
		return nil
	case w.undo == nil:
		err = m.volume.Decide(keep)
	case !keep:
		if err = m.revertLocked(w.undo, w.undo.Length(), w.undo.Changed()); err == nil {
			err = m.volume.Commit(t.Start.Bytes())
		}
		if err != nil {
			m.volume.Rollback()
		}
	}
	if err != nil {
		return err
	}
	if w.undo != nil {
		w.undo.Close()
	}
	if w.cursor, w.unpublished, w.undo = t.Start, nil, nil; keep {
		w.cursor = t.End
	}
	return nil
}

// stageLocked makes the transaction the volume's open one. It reports false if
// its frames were overwritten meanwhile.
func (m *Mount) stageLocked(t sqlite.Transaction) (bool, error) {
	ok, err := m.wal.reader.Replay(t, frameWriter{m})
	if ok && t.Length != m.volume.Length() {
		err = m.volume.Truncate(t.Length)
	}
	if !ok || err != nil {
		m.volume.Rollback()
		return false, err
	}
	return true, nil
}

// takeLocked commits or prepares what was staged.
func (m *Mount) takeLocked(t sqlite.Transaction, published, indexed bool) error {
	w := &m.wal
	// Nothing follows a transaction that SQLite has dropped.
	if err := m.settleLocked(true); err != nil {
		return err
	}
	w.shortest, m.database = min(w.shortest, t.Length), unknown
	if published {
		err := m.volume.Commit(t.End.Bytes())
		if err == nil {
			w.cursor = t.End
		}
		return err
	}
	if indexed && !m.opts.RemoteDurability {
		err := m.volume.Prepare(t.End.Bytes())
		if err == nil {
			w.unpublished = &t
		}
		return err
	}
	undo := m.volume.View()
	if err := m.volume.Commit(t.End.Bytes()); err != nil {
		undo.Close()
		return err
	}
	w.cursor, w.unpublished, w.undo = t.End, &t, undo
	return nil
}
