package tracker

import "graft/fusefs/internal/sqlite"

// SQLite may pad a synced transaction to a sector boundary with copies of its commit
// frame. Each copy looks like a further transaction. It must not become a commit, and it
// does not prove that the real transaction was published.

// nextTransaction returns the first transaction after the cursor that is not padding. It
// advances the cursor over padding that can no longer be overwritten, because it is
// published or a real transaction follows it.
func (w *walCommitter) nextTransaction(limit, published uint32) (sqlite.Transaction, bool, error) {
	for at := w.cursor; ; {
		txn, ok, err := w.reader.Next(at, limit)
		if !ok {
			return txn, false, err
		}
		padding := false
		if w.cursor.Frames > 0 && txn.LastPage-1 == w.framePages[w.cursor.Frames-1] {
			padding, err = w.reader.IsPadding(txn)
		}
		switch {
		case err != nil:
		case !padding:
			err = w.skipPadding(at)
			return txn, err == nil, err
		case txn.End.Frames <= published:
			err = w.skipPadding(txn.End)
		}
		if err != nil {
			return txn, false, err
		}
		at = txn.End
	}
}

func (w *walCommitter) skipPadding(end sqlite.Cursor) error {
	if end == w.cursor {
		return nil
	}
	if err := w.decideUnpublished(true); err != nil {
		return err
	}
	w.framePages = w.framePages[:w.cursor.Frames]
	for range end.Frames - w.cursor.Frames {
		w.framePages = append(w.framePages, w.framePages[len(w.framePages)-1])
	}
	w.cursor = end
	return nil
}
