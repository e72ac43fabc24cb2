package tracker

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/fusefs/internal/sqlite"
)

// A follower makes a commit of each transaction in one pass of a WAL, with its
// place in the WAL as its note. It alone writes to the volume meanwhile: what
// programs write to the database goes to the overlay.
//
// SQLite syncs a transaction before it publishes it in the wal-index. If the
// writer dies between the two, or the sync fails, the others ignore it and
// write over it. So one that is not published is only prepared. Where it cannot
// wait, because there is no wal-index or the remote must have it first, it is
// committed with a way back.
type follower struct {
	volume  Volume
	effects *Effects
	// mustCommit says that an fsync waits for the remote.
	mustCommit bool

	wal      File
	reader   *sqlite.WAL
	pageSize int64
	overlay  *overlay

	// start stands for the whole header. While a WAL has no commit, each writer
	// writes the header anew, perhaps with the same salt and another checksum.
	start, cursor sqlite.Cursor
	// pages has the page of each frame that was staged, counted from zero.
	pages []uint32
	// behind has at least the pages in which the overlay differs from the volume.
	behind roaring.Bitmap
	// shortest is the least length that the database has had in this pass.
	shortest int64

	// unpublished is the transaction that is prepared, and follows the cursor;
	// or, if there is an undo, committed, and ends at the cursor.
	unpublished *sqlite.Transaction
	undo        View

	// synced is where the cursor stood at the last fsync, and syncedBefore at the one before.
	synced, syncedBefore sqlite.Cursor
	// refused is the start of the frames whose first fsync has failed, if one has.
	refused *sqlite.Cursor
	// doubted is the last transaction that was committed here, and that SQLite may
	// then have dropped.
	doubted *sqlite.Transaction
	// indexed says that the wal-index was valid at the last look.
	indexed bool

	closed bool // its wal-index was unlinked, so what that did not publish is void
	mended bool // SQLite's checksums no longer continue those in the file
}

// An index is what the wal-index says.
type index struct {
	connected bool
	// valid is false if it is broken or nobody uses it. The next to connect then
	// takes every valid transaction.
	valid     bool
	published sqlite.Cursor
}

type indexReader func(depth) (index, error)

func (f *follower) close() {
	f.overlay.view.Close()
	if f.undo != nil {
		f.undo.Close()
	}
}

func (f *follower) hasFrames() bool { return f.cursor.Frames > 0 || f.unpublished != nil }

// idle reports whether the WAL has nothing that is not committed.
func (f *follower) idle() bool {
	if f.unpublished != nil {
		return false
	}
	if valid, _ := f.reader.Reopen(f.wal); !valid || f.reader.Start != f.start {
		return false
	}
	more, err := f.reader.MayContinue(f.cursor)
	return !more && err == nil
}

// settled returns how far the WAL itself shows its transactions to be published.
func (f *follower) settled() (sqlite.Cursor, error) {
	if f.unpublished != nil {
		return f.reader.Settled(f.unpublished.Start)
	}
	return f.reader.Settled(f.cursor)
}

// look commits the transactions after the cursor. The reader has just read the header.
func (f *follower) look(d depth, readIndex indexReader) error {
	if f.unpublished == nil && d != syncing {
		if more, err := f.reader.MayContinue(f.cursor); !more {
			return err
		}
	}
	x, err := readIndex(d)
	if err != nil {
		return err
	}
	if f.closed && !x.connected && d != syncing {
		return nil
	}
	return f.takeAll(d, x)
}

func (f *follower) takeAll(d depth, x index) error {
	f.indexed = x.valid
	if x.published.Salt != f.cursor.Salt {
		x.published = sqlite.Cursor{}
	}
	if waiting, err := f.review(d, x); waiting || err != nil {
		return err
	}
	limit := x.published.Frames
	if !x.valid || d == syncing {
		limit = sqlite.AllFrames
	}
	for {
		txn, ok, err := f.stageNext(limit, x.published.Frames)
		if !ok {
			return err
		}
		if err := f.take(txn, txn.End.Frames <= x.published.Frames, x.valid); err != nil {
			f.volume.Rollback()
			return err
		}
		if f.unpublished != nil && f.undo == nil {
			f.effects.wake(Later)
			return nil
		}
	}
}

// stageNext makes the transaction after the cursor the volume's open one.
func (f *follower) stageNext(limit, published uint32) (txn sqlite.Transaction, ok bool, err error) {
	missing := func() bool { return err == nil && !ok && f.cursor.Frames < published }
	txn, ok, err = f.next(limit, published)
	if missing() {
		if err = f.mend(published); err == nil {
			txn, ok, err = f.next(limit, published)
		}
	}
	if err == nil && ok {
		ok, err = f.stage(txn)
	}
	if missing() && !f.restarted() {
		err = fmt.Errorf("the WAL is %w: frame %d and those after it fail their check", graft.ErrDamaged, f.cursor.Frames+1)
	}
	return txn, ok && err == nil, err
}

// restarted reports whether the WAL has started over since its header was read.
func (f *follower) restarted() bool {
	valid, _ := f.reader.Reopen(f.wal)
	return !valid || f.reader.Start != f.start
}

// mend fills in the blank frames that SQLite has published, and the checksums
// of all that follow. It does so in the file, or a recovery would drop
// transactions that the volume has, and write over them.
func (f *follower) mend(published uint32) error {
	if !f.mended {
		if blank, err := f.reader.StopsAtBlank(f.cursor); !blank {
			return err
		}
		f.mended = true
	}
	f.effects.Rewritten[WAL] = true
	return f.reader.Mend(f.wal, f.cursor, published)
}

// stage adds the transaction to the volume's open one. It reports false if its
// frames were overwritten meanwhile.
func (f *follower) stage(txn sqlite.Transaction) (bool, error) {
	f.pages = f.pages[:txn.Start.Frames]
	ok, err := f.reader.Replay(txn, frameWriter{f})
	if ok && txn.Length != f.volume.Length() {
		err = f.volume.Truncate(txn.Length)
	}
	if !ok || err != nil {
		f.volume.Rollback()
		return false, err
	}
	f.shortest = min(f.shortest, txn.Length)
	return true, nil
}

// stageAll stages the transactions up to the limit, and moves the cursor past them.
func (f *follower) stageAll(limit uint32) error {
	for {
		txn, ok, err := f.reader.Next(f.cursor, limit)
		if !ok {
			return err
		}
		if ok, err = f.stage(txn); err != nil {
			return err
		} else if !ok {
			return fmt.Errorf("%w: the WAL changed while it was read", ErrBusy)
		}
		f.cursor = txn.End
	}
}

// frameWriter replays frames into the volume, and notes their pages.
type frameWriter struct{ *follower }

func (w frameWriter) WriteAt(p []byte, offset int64) (int, error) {
	page := uint32(offset / w.pageSize)
	w.pages = append(w.pages, page)
	w.behind.Add(page)
	return w.volume.WriteAt(p, offset)
}

// take commits or prepares what was staged.
func (f *follower) take(txn sqlite.Transaction, published, indexed bool) error {
	// Nothing follows a transaction that SQLite has dropped.
	if err := f.decide(true); err != nil {
		return err
	}
	note := txn.End.Bytes()
	switch {
	case published:
		if err := f.volume.Commit(note); err != nil {
			return err
		}
		f.cursor = txn.End
	case indexed && !f.mustCommit:
		if err := f.volume.Prepare(note); err != nil {
			return err
		}
		f.unpublished = &txn
	default:
		undo := f.volume.View()
		if err := f.volume.Commit(note); err != nil {
			undo.Close()
			return err
		}
		f.cursor = txn.End
		f.unpublished = &txn
		f.undo = undo
	}
	return nil
}
