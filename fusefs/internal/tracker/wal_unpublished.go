package tracker

import "graft/fusefs/internal/sqlite"

// This file decides on a follower's transaction that the wal-index did not cover.

// review decides on it if it can, and reports whether it still waits in the way
// of later ones.
func (f *follower) review(d depth, x index) (bool, error) {
	txn := f.unpublished
	if txn == nil || x.published == txn.End {
		return false, f.decide(true)
	}
	now, ok, err := f.reader.Next(txn.Start, txn.End.Frames)
	switch {
	case err != nil:
		return false, err
	case !ok || now != *txn:
		if f.restarted() {
			return true, nil // a checkpoint may have taken it, and the next look decides
		}
		return false, f.decide(false)
	case x.published.Frames >= txn.End.Frames || !x.valid && f.undo == nil:
		return false, f.decide(true)
	case x.valid && d == final:
		return false, f.decide(false)
	}
	// Its writer may use no wal-index, while another process has inherited an old one.
	if settled, err := f.settled(); err != nil {
		return false, err
	} else if settled.Frames >= txn.End.Frames {
		return false, f.decide(true)
	}
	return f.undo == nil, nil
}

// noteSync follows the look of an fsync.
func (f *follower) noteSync() {
	f.syncedBefore = f.synced
	f.synced = f.cursor
}

// noteFailedSync passes over the fsync of a checkpoint, which comes after the commit's own.
func (f *follower) noteFailedSync() {
	if f.unpublished != nil && f.synced != f.syncedBefore {
		f.refuseFrom(f.unpublished.Start)
		f.doubted = f.unpublished
	}
}

// inDoubt reports whether the newest commit may be one that SQLite has dropped.
func (f *follower) inDoubt() bool { return f.undo != nil && f.unpublished == f.doubted }

// HasUnpublished reports whether the newest commit is a transaction that the
// wal-index lacks. Its writer is about to publish it, has failed, or is dead.
func (t *Tracker) HasUnpublished() bool {
	return t.mode == walMode && t.follower.undo != nil && t.follower.indexed
}

// FoundWriter says whether SQLite's locks show a writer. Without one, what is
// not published is rewound. No fsync may have been under way since the locks were read.
func (t *Tracker) FoundWriter(writing bool) error {
	if !writing {
		return t.look(final)
	}
	err := t.look(publishedOnly)
	if t.HasUnpublished() {
		t.follower.doubted = t.follower.unpublished // the writer may be another one
	}
	return err
}

func (f *follower) refuseFrom(c sqlite.Cursor) { f.refused = &c }

func (f *follower) isRefused() bool {
	return f.refused != nil && f.unpublished.Start.Frames >= f.refused.Frames
}

// decideAtEnd decides on it when the WAL is gone or has started over. Its writer
// may be alive, if any connection is.
func (f *follower) decideAtEnd(indexed, writerAlive bool) error {
	keep := f.undo != nil
	// SQLite has dropped a transaction whose sync failed, or that a wal-index in
	// use never published, unless a checkpoint has copied it.
	if keep && (indexed || writerAlive && f.isRefused()) {
		var err error
		if keep, err = f.checkpointed(); err != nil {
			return err
		}
	}
	return f.decide(keep)
}

// decide keeps or rewinds it, if there is one.
func (f *follower) decide(keep bool) error {
	txn := f.unpublished
	if txn == nil {
		return nil
	}
	var err error
	if f.undo == nil {
		err = f.volume.Decide(keep)
	} else if !keep {
		err = f.rewind()
	}
	if err != nil {
		return err
	}
	if f.undo != nil {
		f.undo.Close()
	}
	if f.isRefused() {
		f.refused = nil
	}
	f.cursor = txn.Start
	if keep {
		f.cursor = txn.End
	}
	// A checkpoint may have copied an older version while it was prepared.
	f.behind.AddMany(f.pages[txn.Start.Frames:txn.End.Frames])
	f.unpublished = nil
	f.undo = nil
	return nil
}

// rewind takes it back with a new commit.
func (f *follower) rewind() error {
	if err := revert(f.volume, f.undo, f.undo.Length(), f.undo.Changed()); err != nil {
		return err
	}
	err := f.volume.Commit(f.unpublished.Start.Bytes())
	if err != nil {
		f.volume.Rollback()
	}
	return err
}
