package tracker

import "graft/fusefs/internal/sqlite"

// SQLite may pad a synced transaction with copies of its commit frame. They make
// no commit, and are no evidence that the transaction was published.

// next returns the first transaction after the cursor that is not padding. It
// moves the cursor over padding that nothing can overwrite any more.
func (f *follower) next(limit, published uint32) (sqlite.Transaction, bool, error) {
	for at := f.cursor; ; {
		txn, ok, err := f.reader.Next(at, limit)
		if !ok {
			return txn, false, err
		}
		padding := false
		if f.cursor.Frames > 0 && txn.LastPage-1 == f.pages[f.cursor.Frames-1] {
			padding, err = f.reader.IsPadding(txn)
		}
		switch {
		case err != nil:
		case !padding:
			err = f.skipPadding(at)
			return txn, err == nil, err
		case txn.End.Frames <= published:
			err = f.skipPadding(txn.End)
		}
		if err != nil {
			return txn, false, err
		}
		at = txn.End
	}
}

func (f *follower) skipPadding(end sqlite.Cursor) error {
	if end == f.cursor {
		return nil
	}
	if err := f.decide(true); err != nil {
		return err
	}
	f.pages = f.pages[:f.cursor.Frames]
	for range end.Frames - f.cursor.Frames {
		f.pages = append(f.pages, f.pages[len(f.pages)-1])
	}
	f.cursor = end
	return nil
}
