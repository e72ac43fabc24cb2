package tracker

import (
	"errors"
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// A walState starts and stops a walCommitter for each generation of the WAL. While
// a committer runs, programs read the database from its overlay, and not from
// the volume.
type walState struct {
	opts    Options
	effects *Effects
	file    *databaseFile
	sides   *sideFiles

	// committer is nil outside walMode.
	committer *walCommitter
	// overlayFile stores the pages of one overlay after another. It is nil until the
	// first overlay is needed.
	overlayFile File
}

func (w *walState) active() bool { return w.committer != nil }

// begin starts to commit a WAL that continues the last commit. The open transaction
// must be empty, and sides.identify must just have read the WAL's header.
func (w *walState) begin(start sqlite.Cursor) error {
	overlay, err := w.newOverlay()
	if err != nil {
		return err
	}
	// The note ties the WAL to this commit. If the daemon dies, the next mount can
	// then commit the transactions that SQLite has added.
	if err := w.file.commit(start.Bytes()); err != nil {
		overlay.view.Close()
		return err
	}
	w.activate(w.newCommitter(overlay))
	return nil
}

// adopt is begin for a WAL that belongs to withheld content. It commits that content
// and the transactions in the WAL's first frames as a single commit. The file may
// already have some pages of those transactions, so no earlier state is consistent.
// If the commit fails, adopt calls restore to bring the withheld content back.
func (w *walState) adopt(frames uint32, restore func() error) error {
	volume := w.opts.Volume
	overlay, err := w.newOverlay()
	if err != nil {
		return err
	}
	if err := copyPages(overlay, volume, volume.UncommittedPages()); err != nil {
		overlay.view.Close()
		return err
	}
	committer := w.newCommitter(overlay)
	before := w.file.overrides()
	w.file.setOverrides(overrides{overlay: overlay, patch: before.patch})
	err = committer.stageAll(frames)
	if err == nil {
		if sameAsLastCommit(volume) {
			volume.Rollback()
		}
		err = volume.Commit(committer.cursor.Bytes())
	}
	if err != nil {
		err = errors.Join(err, restore())
		w.file.setOverrides(before)
		committer.close()
		return err
	}
	w.activate(committer)
	return nil
}

// newOverlay returns an overlay with the last commit's content and the file's length.
func (w *walState) newOverlay() (*walOverlay, error) {
	if w.overlayFile == nil {
		f, err := w.opts.Store.Temp()
		if err != nil {
			return nil, err
		}
		w.overlayFile = f
	}
	overlay := newWALOverlay(w.opts.Volume.View(), w.overlayFile)
	overlay.resize(w.file.length())
	return overlay, nil
}

// newCommitter returns a committer for the generation whose header was read last.
func (w *walState) newCommitter(overlay *walOverlay) *walCommitter {
	reader := &w.sides.walReader
	return &walCommitter{
		volume: w.opts.Volume, effects: w.effects, remoteDurability: w.opts.RemoteDurability,
		wal: w.sides.get(WAL).file, reader: reader, overlay: overlay,
		start: reader.Start, cursor: reader.Start, pageSize: reader.PageSize,
		minLength: min(overlay.size(), w.file.minLength()),
	}
}

func (w *walState) activate(committer *walCommitter) {
	w.committer = committer
	w.file.setCommitted(overrides{overlay: committer.overlay, patch: w.file.patch()})
	w.effects.requestScan(ScanSoon)
}

// finishGeneration makes programs read the volume again instead of the overlay.
// SQLite ends a WAL only after it has copied every frame, and then the two are
// equal. If another program ends the WAL, the file gains the frames that it would
// have lost on an ordinary disk.
func (w *walState) finishGeneration(writerMayBeAlive bool) error {
	committer := w.committer
	if err := committer.decideAtEnd(w.sides.connected(WALIndex), writerMayBeAlive); err != nil {
		return err
	}
	copied, err := committer.fullyCopied()
	if err != nil {
		return err
	}
	next := overrides{patch: w.file.patch()}
	// The file must not shrink, because a program may have mapped all of it.
	if length := committer.overlay.size(); length >= w.opts.Volume.Length() {
		next.length = length
		next.hasLength = true
	}
	if !copied {
		w.effects.invalidate(committer.overlay.differingPages())
	}
	w.file.setCommitted(next)
	w.file.invalidatePreallocated()
	return nil
}

// stop closes the committer. Programs must no longer be reading its overlay.
func (w *walState) stop() {
	w.committer.close()
	w.committer = nil
}

func (w *walState) closeOverlayFile() {
	if w.overlayFile != nil {
		_ = w.overlayFile.Close() // the file is temporary
	}
}

// noteConnection is called before a new connection to the WAL is counted.
func (w *walState) noteConnection() {
	w.effects.requestScan(ScanSoon)
	if !w.sides.connected(WAL) {
		w.sides.get(WAL).recovered = true
	}
	if index := w.sides.get(WALIndex); index != nil && index.unlinked {
		// The new connection cannot open this wal-index, even if a process still has it.
		w.sides.forget(WALIndex)
	}
	if w.active() {
		w.committer.indexUnlinked = false
	}
}

func (w *walState) noteIndexUnlinked() {
	if !w.sides.connected(WALIndex) {
		w.sides.forget(WALIndex)
		return
	}
	w.sides.get(WALIndex).unlinked = true
	if w.active() {
		w.committer.indexUnlinked = true
	}
}

// readIndex returns how much of the WAL is published. The result may fall short of
// the truth, but never exceeds it.
func (w *walState) readIndex(depth scanDepth) (indexState, error) {
	if !w.sides.connected(WALIndex) {
		return indexState{}, nil
	}
	index := w.sides.get(WALIndex)
	if index.staleIndex {
		return indexState{connected: true}, nil
	}
	if depth == includeSyncing && w.active() && w.opts.Journals.SlowIndex() {
		// A writer is waiting in fsync, so infer the answer from the WAL, which is faster.
		published, err := w.committer.inferPublished()
		return indexState{connected: true, valid: true, published: published}, err
	}
	header, err := readUpTo(index.file, make([]byte, sqlite.IndexHeaderSize), 0)
	published, valid := sqlite.ParseIndex(header)
	return indexState{connected: true, valid: valid, published: published}, err
}

func (w *walState) commitNewTransactions(depth scanDepth) error {
	return w.committer.scan(depth, w.readIndex)
}

func (w *walState) matchWALCheckpoint(c change) (bool, error) {
	return w.committer.matchWALCheckpoint(c, w.readIndex)
}

// checkFullyCopied fails while the WAL has frames that no WAL checkpoint has copied
// to the database.
func (w *walState) checkFullyCopied() error {
	copied, err := w.committer.fullyCopied()
	if copied || err != nil {
		return err
	}
	return fmt.Errorf("%w: a connection needs the transactions in its WAL; close it, or checkpoint", ErrBusy)
}
