//go:build linux

package fusefs

import (
	"errors"
	"os"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/internal/replica"
	"graft/internal/sqlite"
)

// In WAL mode each transaction in the WAL becomes a commit, with its place in
// the WAL as its note. A checkpoint's writes are never committed: the volume
// has those pages already.
//
// SQLite syncs a transaction before it publishes it in the wal-index. If the
// writer dies between the two, or the sync fails, the others ignore it and
// write over it. So one that is not published is only prepared. Where it cannot
// wait, because there is no wal-index or the remote must have it first, it is
// committed with a way back.
type walState struct {
	reader sqlite.WAL
	// shown is not nil while a WAL is followed.
	shown   *shown
	overlay *os.File
	// start stands for the whole header. While a WAL has no commit, each writer
	// writes the header anew, perhaps with the same salt and another checksum.
	start, cursor sqlite.Cursor
	// vetted is where a checkpoint with no wal-index found no blank frame to follow.
	vetted sqlite.Cursor
	// framed has the pages that this WAL has written, and shortest is the least
	// length that the database has had in it.
	framed   roaring.Bitmap
	shortest int64

	// unpublished is the transaction that is prepared, and follows the cursor;
	// or, if there is an undo, committed, and ends at the cursor.
	unpublished *sqlite.Transaction
	undo        *replica.View

	refused bool // an fsync of this WAL has failed
	closed  bool // its last connection has left
	parked  bool // the database was overwritten under it
	mended  bool // SQLite's checksums no longer continue those in the file
}

func (m *Mount) lookAtWALLocked(d depth) error {
	w, f := &m.wal, m.scratch[walKind]
	if f == nil {
		return nil
	}
	valid, err := w.reader.Reopen(f)
	if err != nil || w.parked && (!valid || w.reader.Start == w.start) {
		return err
	}
	w.parked = false
	if w.shown != nil && (!valid || w.reader.Start != w.start) {
		if err := m.endWALLocked(valid); err != nil {
			return err
		}
	}
	if valid && w.shown == nil && !m.journal.live && (m.volume.Length() > 0 || m.scratchInUse(shmKind)) {
		if err := m.beginWALLocked(); err != nil {
			return err
		}
	}
	if w.shown == nil || w.closed && !m.scratchInUse(shmKind) && d != syncing {
		return nil
	}
	w.closed = false
	if w.unpublished == nil && d != syncing {
		if more, err := w.reader.MayContinue(w.cursor); !more {
			return err
		}
	}
	return m.followLocked(d)
}

// beginWALLocked logs which WAL is followed, so that the next mount can take
// what SQLite adds to it after the daemon's death.
func (m *Mount) beginWALLocked() error {
	w := &m.wal
	if w.overlay == nil {
		f, err := os.CreateTemp(m.volume.Dir(), "overlay")
		if err != nil {
			return err
		}
		if err := os.Remove(f.Name()); err != nil {
			return errors.Join(err, f.Close())
		}
		w.overlay = f
	}
	if err := m.volume.Commit(w.reader.Start.Bytes()); err != nil {
		return err
	}
	w.start, w.cursor, w.shortest = w.reader.Start, w.reader.Start, m.volume.Length()
	w.framed.Clear()
	w.mended = false
	m.showLocked(newShown(m.volume.View(), w.overlay))
	m.tickSoonLocked()
	return nil
}

func (m *Mount) showLocked(s *shown) {
	m.mu.Lock()
	m.shown = s
	m.mu.Unlock()
	if old := m.wal.shown; old != nil {
		old.view.Close()
	}
	m.wal.shown = s
}

// endWALLocked goes back to showing the volume. After a restart of the WAL the
// two are the same, as SQLite has copied every frame.
func (m *Mount) endWALLocked(restarted bool) error {
	w := &m.wal
	if w.shown == nil {
		return nil
	}
	// SQLite has dropped a transaction whose sync failed, or that a wal-index
	// in use never published.
	keep := w.undo != nil
	if keep && (w.refused || m.scratchInUse(shmKind)) {
		differing, err := differences(w.shown, m.volume, w.undo.Changed())
		if err != nil {
			return err
		}
		keep = differing.IsEmpty() // then a checkpoint has taken it
	}
	if err := m.settleLocked(keep); err != nil {
		return err
	}
	if !restarted {
		m.outdateLocked(w.shown.differing())
	} else {
		m.warmWALLocked()
	}
	m.showLocked(nil)
	w.refused, w.closed, m.database = false, false, unknown
	return nil
}

// dropWALLocked lets go of all that following a WAL takes.
func (m *Mount) dropWALLocked() {
	m.showLocked(nil)
	if m.wal.undo != nil {
		m.wal.undo.Close()
	}
	if m.wal.overlay != nil {
		_ = m.wal.overlay.Close() // it has no name
	}
	m.wal = walState{}
}

// syncWAL reports whether the file is SQLite's.
func (m *Mount) syncWAL() (ours bool, err error) {
	m.txMu.Lock()
	m.wal.parked = false
	m.txMu.Unlock()
	if err = m.lockScratch(walKind, syncing); err == nil {
		ours, err = m.usesScratchLocked()
	}
	// The header is synced on its own, before the first frame is written.
	hasFrames := m.wal.cursor.Frames > 0 || m.wal.unpublished != nil
	m.txMu.Unlock()
	if err == nil && ours && hasFrames {
		if err = m.volume.Persist(); err == nil {
			err = m.awaitRemote()
		}
	}
	if err != nil {
		m.txMu.Lock()
		m.wal.refused = true
		m.txMu.Unlock()
	}
	return ours, err
}
