package tracker

import "graft/fusefs/internal/sqlite"

// This file decides whether to keep or drop walCommitter.unpublished, the transaction that
// was synced but that the wal-index did not cover yet.

// reviewUnpublished keeps or drops the unpublished transaction, if the WAL and the
// wal-index now show what became of it. It reports true if later transactions must wait
// for that decision.
func (w *walCommitter) reviewUnpublished(depth scanDepth, index indexState) (bool, error) {
	txn := w.unpublished
	if txn == nil {
		return false, nil
	}
	if index.published == txn.End {
		return false, w.decideUnpublished(true)
	}
	now, ok, err := w.reader.Next(txn.Start, txn.End.Frames)
	switch {
	case err != nil:
		return false, err
	case !ok || now != *txn:
		if w.restarted() {
			return true, nil // a WAL checkpoint may have copied it, so the next scan decides
		}
		return false, w.decideUnpublished(false)
	case index.published.Frames >= txn.End.Frames || !index.valid && w.undoView == nil:
		return false, w.decideUnpublished(true)
	case index.valid && depth == dropUnpublished:
		return false, w.decideUnpublished(false)
	}
	// The wal-index may be irrelevant: the writer may use none, while another process has
	// inherited an old one. So also look for proof in the WAL itself.
	if inferred, err := w.inferPublished(); err != nil {
		return false, err
	} else if inferred.Frames >= txn.End.Frames {
		return false, w.decideUnpublished(true)
	}
	return w.undoView == nil, nil
}

// noteSync is called after the scan of an fsync has succeeded.
func (w *walCommitter) noteSync() {
	w.previousSync = w.lastSync
	w.lastSync = w.cursor
}

// noteScanFailed is called when the scan of an fsync has failed.
func (w *walCommitter) noteScanFailed() { w.markSyncFailedAt(w.cursor) }

// noteAckFailed is called when an fsync has failed after its scan. It ignores an fsync
// that did not move the cursor. That is the fsync of a WAL checkpoint, and its failure
// does not make SQLite drop the transaction.
func (w *walCommitter) noteAckFailed() {
	if w.unpublished != nil && w.lastSync != w.previousSync {
		w.markSyncFailedAt(w.unpublished.Start)
		w.maybeRolledBack = w.unpublished
	}
}

// newestMayBeRolledBack reports whether the newest commit may be one that SQLite has dropped.
func (w *walCommitter) newestMayBeRolledBack() bool {
	return w.undoView != nil && w.unpublished == w.maybeRolledBack
}

// committedUnpublished reports whether the newest commit is a transaction that a
// valid wal-index does not cover.
func (w *walCommitter) committedUnpublished() bool { return w.undoView != nil && w.indexValid }

func (w *walCommitter) doubtUnpublished() { w.maybeRolledBack = w.unpublished }

// keepOnlyIfCommitted keeps the unpublished transaction if it is committed, and
// drops it if it is only prepared.
func (w *walCommitter) keepOnlyIfCommitted() error { return w.decideUnpublished(w.undoView != nil) }

func (w *walCommitter) markSyncFailedAt(c sqlite.Cursor) { w.failedSyncAt = &c }

func (w *walCommitter) syncOfUnpublishedFailed() bool {
	return w.failedSyncAt != nil && w.unpublished.Start.Frames >= w.failedSyncAt.Frames
}

// decideAtEnd keeps or drops the unpublished transaction when the WAL is gone or has
// started a new generation.
func (w *walCommitter) decideAtEnd(indexInUse, writerMayBeAlive bool) error {
	keep := w.undoView != nil
	// SQLite has dropped the transaction if its fsync failed, or if a wal-index in use
	// never published it. But if a WAL checkpoint has copied it, it was published after
	// all.
	if keep && (indexInUse || writerMayBeAlive && w.syncOfUnpublishedFailed()) {
		var err error
		keep, err = w.fullyCopied()
		if err != nil {
			return err
		}
	}
	return w.decideUnpublished(keep)
}

// decideUnpublished keeps or drops the unpublished transaction, if there is one.
func (w *walCommitter) decideUnpublished(keep bool) error {
	txn := w.unpublished
	if txn == nil {
		return nil
	}
	var err error
	if w.undoView == nil {
		err = w.volume.Decide(keep)
	} else if !keep {
		err = w.undoUnpublished()
	}
	if err != nil {
		return err
	}
	if w.undoView != nil {
		w.undoView.Close()
	}
	if w.syncOfUnpublishedFailed() {
		w.failedSyncAt = nil
	}
	w.cursor = txn.Start
	if keep {
		w.cursor = txn.End
	}
	// A WAL checkpoint may have copied older versions of these pages while the transaction
	// was undecided.
	w.uncopied.AddMany(w.framePages[txn.Start.Frames:txn.End.Frames])
	w.unpublished = nil
	w.undoView = nil
	return nil
}

// undoUnpublished reverts the committed, unpublished transaction with a new commit.
func (w *walCommitter) undoUnpublished() error {
	if err := stageContent(w.volume, w.undoView, w.undoView.Length(), w.undoView.Changed()); err != nil {
		return err
	}
	err := w.volume.Commit(w.unpublished.Start.Bytes())
	if err != nil {
		w.volume.Rollback()
	}
	return err
}
