package tracker

import (
	"errors"
	"io"
)

// When the file is replaced, a journal or WAL that a connection here has left
// is void: SQLite would play it into the new content. One that was copied in may
// belong to that content, and stays.

// startOver is called before the file is emptied in place.
func (t *Tracker) startOver() error {
	var err error
	switch t.mode {
	case journalMode:
		err = t.voidJournal()
	case walMode:
		if err = t.endWAL(); err == nil {
			err = t.empty(WAL)
		}
	case unrecoveredMode, heldMode:
		err = t.startOverInHold()
	case plainMode:
		err = t.emptyLeftovers()
	}
	return err
}

func (t *Tracker) startOverInHold() error {
	if err := errors.Join(t.emptyLeftovers(), t.noteContents()); err != nil {
		return err
	}
	journal, journalErr := t.unapplied(Journal)
	wal, walErr := t.unapplied(WAL)
	if err := errors.Join(journalErr, walErr); err != nil {
		return err
	}
	if !journal && !wal {
		return t.endHold()
	}
	t.mode = unrecoveredMode
	return t.hold.update(holdFacts{written: true})
}

// noticeRewrite takes a copier that has written a database from its start to its
// end for one that has replaced the file. It is called when a writer syncs or closes.
func (t *Tracker) noticeRewrite() error {
	p := &t.pending
	if t.hold == nil || p.rewritten == 0 {
		return nil
	}
	// A tool that writes only what differs sets the length at its end.
	if p.rewritten < t.file.leastLength() && (!p.truncated || t.mode == heldMode) {
		return nil
	}
	t.pending.rewritten = 0
	t.pending.emptied = true
	if err := t.emptyLeftovers(); err != nil {
		return err
	}
	return t.trustHeld()
}

// A Filler writes a file's content, and returns its length.
type Filler func(io.WriterAt) (int64, error)

// Replace puts another file in the database's place. With a filler that is one
// durable commit, as for a rename. With none the file is empty, and commits as
// after a truncation. The handles that are open belong to the old file, whose
// last commit is given to retire before anything changes. If it fails, the
// database is as it was.
func (t *Tracker) Replace(retire func(View), fill Filler) error {
	if err := t.prepareReplace(); err != nil {
		return err
	}
	volume := t.opts.Volume
	retire(volume.View())
	before := *t.file.now.Load()
	copied, err := t.anyCopiedIn()
	if err == nil {
		err = t.refill(fill, copied)
	}
	if err != nil {
		volume.Rollback()
		t.file.show(before)
		if t.hold != nil {
			err = errors.Join(err, t.hold.draft.reload(volume))
		}
		return err
	}
	t.file.settle(appearance{})
	if t.follower != nil {
		t.follower.close()
		t.follower = nil
	}
	t.fenceHandles()
	t.unlinked = false
	t.txn = journalTxn{}
	t.pending = pendingWrites{emptied: volume.Uncommitted()}
	header, _, _ := readHeader(volume) // the kernel has it cached, and will not ask
	t.file.noteHeader(header[:])

	// The name has the new file now, so the caller must not be told of a failure.
	t.tidyUp = t.tidyAfterReplace
	if !copied {
		t.mode = plainMode
	}
	_ = t.tidyUp() // each look tries again, and fails until it is done
	return nil
}

func (t *Tracker) tidyAfterReplace() error {
	if err := errors.Join(t.unlinkConnected(), t.emptyLeftovers()); err != nil {
		return err
	}
	t.tidyUp = nil
	if t.hold != nil && t.mode == plainMode {
		return t.endHold()
	}
	return nil
}

// prepareReplace leaves nothing in the open transaction that only it has.
func (t *Tracker) prepareReplace() error {
	if err := t.look(publishedOnly); err != nil {
		return err
	}
	switch t.mode {
	case plainMode:
		return t.commitUnsynced()
	case journalMode:
		if w := t.txn.writer; w != nil {
			w.fenced = true
		}
		t.file.drop()
		t.txn.abandoned = true
		t.txn.complete = false
	case walMode:
		return t.follower.decide(t.follower.undo != nil)
	}
	return nil
}

// refill makes the new content a commit, or a draft if a side file belongs to it.
func (t *Tracker) refill(fill Filler, copied bool) error {
	volume := t.opts.Volume
	volume.Rollback()
	if err := volume.Truncate(0); err != nil {
		return err
	}
	if fill != nil {
		length, err := fill(volume)
		if err != nil {
			return err
		}
		if err := volume.Truncate(length); err != nil {
			return err
		}
	}
	switch {
	case copied:
		if err := t.noteContents(); err != nil {
			return err
		}
		return t.beginHold(holdFacts{written: true})
	case fill == nil:
		return nil
	}
	if err := volume.Commit(nil); err != nil {
		return err
	}
	return volume.Persist()
}

// unlinkConnected leaves connections to the old file their side files, with no name.
func (t *Tracker) unlinkConnected() error {
	for _, kind := range SideKinds {
		side := t.sides[kind]
		if side == nil || side.connections == 0 || side.copied {
			continue
		}
		if !side.unlinked {
			if err := t.opts.Journals.Remove(kind); err != nil {
				return err
			}
		}
		side.void = true
		t.forget(kind)
	}
	return nil
}
