package tracker

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/fusefs/internal/sqlite"
)

// A walCommitter turns each transaction in one generation of a WAL into a commit. The
// commit's note is the transaction's end position in the WAL. Nothing else writes to the
// volume meanwhile: what programs write to the database goes to the overlay.
//
// SQLite syncs a transaction before it publishes the transaction in the wal-index. If the
// writer dies between these steps, or the sync fails, other connections ignore the frames
// and overwrite them. So an unpublished transaction is only prepared in the volume, and
// decided later. That is not possible if there is no wal-index, or if the fsync must wait
// for the remote. The transaction is then committed at once, and a view of the previous
// commit is kept for undoing it.
type walCommitter struct {
	volume  Volume
	effects *Effects
	// remoteDurability is true if an fsync waits for the remote.
	remoteDurability bool

	wal      File
	reader   *sqlite.WAL
	pageSize int64
	overlay  *walOverlay

	// start identifies the generation by both the salt and the checksum of its header. The
	// salt is not enough: while a WAL has no commit, each writer rewrites the header, and
	// may keep the salt.
	start sqlite.Cursor
	// cursor is the end of the last transaction that was committed.
	cursor sqlite.Cursor
	// framePages has, for each frame that was staged, its database page, counted from
	// zero.
	framePages []uint32
	// uncopied is a superset of the database pages in which the overlay differs from the
	// volume.
	uncopied roaring.Bitmap
	// minLength is the smallest length that the database has had in this generation.
	minLength int64

	// unpublished, if not nil, is a transaction that the wal-index did not cover. If
	// undoView is nil, the transaction is prepared and starts at the cursor. Otherwise it
	// is committed and ends at the cursor, and undoView is the commit before it.
	unpublished *sqlite.Transaction
	undoView    View

	// lastSync is the cursor after the last fsync, and previousSync after the fsync before
	// that.
	lastSync, previousSync sqlite.Cursor
	// failedSyncAt, if not nil, is the start of frames whose first fsync failed.
	failedSyncAt *sqlite.Cursor
	// maybeRolledBack is the last transaction that the volume committed and that SQLite may have
	// rolled back afterwards.
	maybeRolledBack *sqlite.Transaction
	// indexValid is true if the wal-index was valid at the last scan.
	indexValid bool

	// indexUnlinked is true if the wal-index was unlinked while in use. The frames that it
	// did not publish must not be committed, unless a new connection recovers them.
	indexUnlinked bool
	// checksumsRepaired is true once repairChecksums has rewritten frames. The checksums
	// that SQLite writes from then on do not continue those in the file, and need repair
	// too.
	checksumsRepaired bool
}

// An indexState is what the wal-index says about the WAL.
type indexState struct {
	// connected is true if a connection has the wal-index open.
	connected bool
	// valid is false if the wal-index is damaged or unused. The next connection then runs
	// recovery, which accepts every valid transaction in the WAL.
	valid bool
	// published is the end of the last transaction that connections can see.
	published sqlite.Cursor
}

type indexReader func(scanDepth) (indexState, error)

func (w *walCommitter) close() {
	w.overlay.view.Close()
	if w.undoView != nil {
		w.undoView.Close()
	}
}

func (w *walCommitter) hasFrames() bool { return w.cursor.Frames > 0 || w.unpublished != nil }

// idle reports whether every transaction in the WAL is committed and decided.
func (w *walCommitter) idle() bool {
	if w.unpublished != nil {
		return false
	}
	if valid, _ := w.reader.Reopen(w.wal); !valid || w.reader.Start != w.start {
		return false
	}
	more, err := w.reader.MayContinue(w.cursor)
	return !more && err == nil
}

// inferPublished returns how much of the WAL must have been published, judging from the
// frames alone.
func (w *walCommitter) inferPublished() (sqlite.Cursor, error) {
	if w.unpublished != nil {
		return w.reader.InferPublished(w.unpublished.Start)
	}
	return w.reader.InferPublished(w.cursor)
}

// scan commits the transactions after the cursor. The reader must just have read the WAL's
// header.
func (w *walCommitter) scan(depth scanDepth, readIndex indexReader) error {
	if w.unpublished == nil && depth != includeSyncing {
		if more, err := w.reader.MayContinue(w.cursor); !more {
			return err
		}
	}
	index, err := readIndex(depth)
	if err != nil {
		return err
	}
	if w.indexUnlinked && !index.connected && depth != includeSyncing {
		return nil
	}
	return w.commitAll(depth, index)
}

func (w *walCommitter) commitAll(depth scanDepth, index indexState) error {
	w.indexValid = index.valid
	if index.published.Salt != w.cursor.Salt {
		index.published = sqlite.Cursor{}
	}
	if waiting, err := w.reviewUnpublished(depth, index); waiting || err != nil {
		return err
	}
	limit := index.published.Frames
	if !index.valid || depth == includeSyncing {
		limit = sqlite.AllFrames
	}
	for {
		txn, ok, err := w.stageNext(limit, index.published.Frames)
		if !ok {
			return err
		}
		if err := w.commitOrPrepare(txn, txn.End.Frames <= index.published.Frames, index.valid); err != nil {
			w.volume.Rollback()
			return err
		}
		if w.unpublished != nil && w.undoView == nil {
			w.effects.requestScan(ScanLater)
			return nil
		}
	}
}

// stageNext writes the transaction after the cursor into the volume's open transaction. It
// reports false if no transaction ends within the limit.
func (w *walCommitter) stageNext(limit, published uint32) (txn sqlite.Transaction, ok bool, err error) {
	missing := func() bool { return err == nil && !ok && w.cursor.Frames < published }
	txn, ok, err = w.nextTransaction(limit, published)
	if missing() {
		err = w.repairChecksums(published)
		if err == nil {
			txn, ok, err = w.nextTransaction(limit, published)
		}
	}
	if err == nil && ok {
		ok, err = w.stage(txn)
	}
	if missing() && !w.restarted() {
		err = fmt.Errorf("the WAL is %w: frame %d and those after it fail their check", graft.ErrDamaged, w.cursor.Frames+1)
	}
	return txn, ok && err == nil, err
}

// restarted reports whether the WAL has been emptied, or has started a new generation.
func (w *walCommitter) restarted() bool {
	valid, _ := w.reader.Reopen(w.wal)
	return !valid || w.reader.Start != w.start
}

// repairChecksums fills in the salt and checksum of blank frames that SQLite has
// published, and corrects the checksums of all later frames. It must change the WAL file
// itself. Otherwise SQLite's recovery would drop transactions that the volume has
// committed, and overwrite them.
func (w *walCommitter) repairChecksums(published uint32) error {
	if !w.checksumsRepaired {
		if blank, err := w.reader.StopsAtBlank(w.cursor); !blank {
			return err
		}
		w.checksumsRepaired = true
	}
	w.effects.Rewritten[WAL] = true
	return w.reader.RepairChecksums(w.wal, w.cursor, published)
}

// stage adds the WAL transaction to the volume's open transaction. It reports false if the
// frames were overwritten while it read them.
func (w *walCommitter) stage(txn sqlite.Transaction) (bool, error) {
	w.framePages = w.framePages[:txn.Start.Frames]
	ok, err := w.reader.Replay(txn, frameWriter{w})
	if ok && txn.Length != w.volume.Length() {
		err = w.volume.Truncate(txn.Length)
	}
	if !ok || err != nil {
		w.volume.Rollback()
		return false, err
	}
	w.minLength = min(w.minLength, txn.Length)
	return true, nil
}

// stageAll stages the transactions up to the limit, and moves the cursor past them.
func (w *walCommitter) stageAll(limit uint32) error {
	for {
		txn, ok, err := w.reader.Next(w.cursor, limit)
		if !ok {
			return err
		}
		ok, err = w.stage(txn)
		if err != nil {
			return err
		}
		if !ok {
			return fmt.Errorf("%w: the WAL changed while it was read", ErrBusy)
		}
		w.cursor = txn.End
	}
}

// stageOverlay makes the overlay's content the volume's open transaction, so that
// the content can be withheld.
func (w *walCommitter) stageOverlay() error {
	if err := w.keepOnlyIfCommitted(); err != nil {
		return err
	}
	return stageContent(w.volume, w.overlay, w.overlay.size(), w.overlay.differingPages())
}

// A frameWriter writes replayed frames to the volume, and records which pages they change.
type frameWriter struct{ committer *walCommitter }

func (fw frameWriter) WriteAt(p []byte, offset int64) (int, error) {
	w := fw.committer
	page := uint32(offset / w.pageSize)
	w.framePages = append(w.framePages, page)
	w.uncopied.Add(page)
	return w.volume.WriteAt(p, offset)
}

// commitOrPrepare ends the open transaction, in which txn has been staged.
func (w *walCommitter) commitOrPrepare(txn sqlite.Transaction, published, indexValid bool) error {
	// SQLite overwrites a transaction that it has dropped. So a transaction that another
	// one follows was published.
	if err := w.decideUnpublished(true); err != nil {
		return err
	}
	note := txn.End.Bytes()
	switch {
	case published:
		if err := w.volume.Commit(note); err != nil {
			return err
		}
		w.cursor = txn.End
	case indexValid && !w.remoteDurability:
		// SQLite may still abandon the transaction, so it is only prepared. That is not
		// enough for remote durability, because a prepared transaction cannot be pushed.
		if err := w.volume.Prepare(note); err != nil {
			return err
		}
		w.unpublished = &txn
	default:
		undoView := w.volume.View()
		if err := w.volume.Commit(note); err != nil {
			undoView.Close()
			return err
		}
		w.cursor = txn.End
		w.unpublished = &txn
		w.undoView = undoView
	}
	return nil
}
