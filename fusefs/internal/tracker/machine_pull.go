package tracker

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
)

// An Exclusion says how programs are kept out during a pull.
type Exclusion int

const (
	// NotOpen says that none has the file open, or that those keep another inode.
	NotOpen Exclusion = iota
	// RollbackLocks and WALLocks say that SQLite's own locks are held. After
	// WALLocks, the wal-index must be reset to that of an empty WAL.
	RollbackLocks
	WALLocks
)

// A Switch changes the volume's content to the remote's.
type Switch struct {
	Exclusion Exclusion
	// Reset says that all that this client has is saved elsewhere, so it must
	// first be committed, whatever it is.
	Reset bool
	// Apply makes the change, and returns the 4 KiB pages that it may have
	// changed. It refuses while anything is uncommitted.
	Apply func() (*roaring.Bitmap, error)
}

// Pull makes the switch between two transactions. It fails with ErrBusy or
// ErrWithheld if this is no such moment.
func (t *Tracker) Pull(s Switch) error {
	if err := t.preparePull(s); err != nil {
		return err
	}
	var before headerSnapshot
	if s.Exclusion != NotOpen {
		before = t.file.snapshotHeader()
	}
	changed, err := s.Apply()
	if err != nil {
		return err
	}
	t.effects.outdate(changed)
	if t.follower != nil {
		t.effects.outdate(t.follower.overlay.differing())
	}
	patch := t.file.now.Load().patch
	hid := patch.hides()
	if s.Exclusion == NotOpen {
		t.fenceHandles()
		patch = nil
		if changed.Contains(0) {
			t.file.noteHeader(nil) // SQLite will read it again
		}
	} else {
		t.pulls++
		patch = patch.after(before, t.opts.Volume, changed, s.Exclusion == WALLocks)
	}
	if hid || patch.hides() {
		t.effects.outdate(roaring.BitmapOf(0))
	}
	t.file.settle(appearance{patch: patch})
	t.stopFollowing()
	t.pending = pendingWrites{}
	t.lastWriter = nil
	t.owed = false
	// The content has changed, so the caller must not be told of a failure.
	t.tidyUp = func() error { return t.tidyAfterPull(s.Exclusion) }
	_ = t.tidyUp() // each look tries again, and fails until it is done
	return nil
}

// tidyAfterPull empties the journal and the WAL, which belong to the old content.
func (t *Tracker) tidyAfterPull(x Exclusion) error {
	if x == NotOpen {
		if err := t.unlinkConnected(); err != nil {
			return err
		}
	}
	for _, kind := range [...]Kind{Journal, WAL} {
		id, err := t.identify(kind)
		if err == nil && id.valid {
			err = t.empty(kind)
		}
		if err != nil {
			return err
		}
	}
	t.tidyUp = nil
	if t.hold != nil {
		return t.endHold()
	}
	return nil
}

func (t *Tracker) preparePull(s Switch) error {
	if err := t.look(final); err != nil {
		return err
	}
	if t.hold != nil {
		return t.prepareHoldForPull(s)
	}
	if s.Exclusion != NotOpen {
		if err := t.checkNoTransaction(); err != nil {
			return err
		}
	}
	switch {
	case t.mode == journalMode:
		return t.voidJournal()
	case t.mode == walMode || t.opts.ReadOnly:
		return nil
	case s.Reset:
		return t.commitPending()
	case s.Exclusion != NotOpen && t.pendingRolledBack():
		return t.commitPending() // which drops it
	case t.hasWriter():
		return nil
	}
	if err := t.commitUnsynced(); err != nil || t.hold == nil {
		return err
	}
	return t.errWithheld()
}

// checkNoTransaction finds a writer that takes no locks.
func (t *Tracker) checkNoTransaction() error {
	begun := t.State() == Journaling
	var err error
	if !begun && t.connected(Journal) {
		begun, err = sqlite.JournalBegun(t.sides[Journal].file)
	}
	if begun {
		return fmt.Errorf("%w: a connection that takes no locks is in a transaction", ErrBusy)
	}
	// Only in exclusive mode does a connection keep its journal open after a commit.
	// It then trusts its cache, and writes no header that could tell on it.
	if w := t.lastWriter; w != nil && !w.released && t.connected(Journal) && !t.sides[Journal].newest.closedApartFrom(w) {
		return fmt.Errorf("%w: a connection keeps its journal open, as in exclusive mode", ErrBusy)
	}
	return err
}

func (t *Tracker) prepareHoldForPull(s Switch) error {
	if !s.Reset {
		return t.errWithheld()
	}
	if err := t.file.commit(nil); err != nil {
		return err
	}
	// The switch may yet fail, and the side files must then outlast the mount.
	return t.beginHold(t.hold.holdFacts)
}

// PrefetchForPull reads what Pull will need, so that it does not wait for the
// network under SQLite's locks. It may be called beside events.
func (t *Tracker) PrefetchForPull() { t.file.snapshotHeader() }

// Patched reports whether the header is shown other than it is stored. It may be
// called beside events.
func (t *Tracker) Patched() bool { return t.file.now.Load().patch.hides() }

// Unpatch ends that, and must be called only while nothing has the database open.
// It reports whether the first page reads otherwise now.
func (t *Tracker) Unpatch() bool {
	a := *t.file.now.Load()
	if a.patch == nil {
		return false
	}
	hid := a.patch.hides()
	a.patch = nil
	t.file.committed.patch = nil
	t.file.show(a)
	if hid {
		t.effects.outdate(roaring.BitmapOf(0))
	}
	return hid
}
