package tracker

import (
	"errors"

	"graft/fusefs/internal/sqlite"
)

// The file and a journal or WAL make a database only together, and the last
// commit tells nothing of it: one of them was copied in, or the file was changed
// under the other. The tracker waits for SQLite to apply it.

func (t *Tracker) enterUnrecovered() error { return t.enterHold(false) }

// enterHold stops following the journal or the WAL, and leaves the file as it is shown.
func (t *Tracker) enterHold(doubtful bool) error {
	facts := holdFacts{doubtful: doubtful, builtOn: doubtful, written: t.mode == plainMode && t.opts.Volume.Uncommitted()}
	following := t.mode == walMode
	var err error
	switch {
	case following:
		err = t.unfollow()
	case facts.written:
		facts.doubtful, err = t.mayBeTorn()
	case t.mode == plainMode:
		err = t.file.adoptLength()
	}
	if err == nil {
		err = errors.Join(t.noteContents(), t.beginHold(facts))
	}
	if t.hold == nil {
		if following {
			t.opts.Volume.Rollback()
		}
		return err
	}
	if following {
		t.file.settle(appearance{patch: t.file.now.Load().patch})
		t.follower.close()
		t.follower = nil
	}
	t.txn = journalTxn{}
	return err
}

// noteContents notes which journal and which WAL belong to the file as it is now.
func (t *Tracker) noteContents() error {
	for _, kind := range [...]Kind{Journal, WAL} {
		id, err := t.identify(kind)
		if err != nil {
			return err
		}
		if side := t.sides[kind]; side != nil {
			side.content = id
			side.recovered = false
		}
	}
	return nil
}

// unapplied reports whether the side file still has the content that belongs to
// the file, or is being given one.
func (t *Tracker) unapplied(kind Kind) (bool, error) {
	id, err := t.identify(kind)
	side := t.sides[kind]
	if side == nil || err != nil {
		return false, err
	}
	if side.copiers > 0 || id.valid && id == side.content {
		return true, nil
	}
	side.content = identity{}
	return false, nil
}

func (t *Tracker) lookInUnrecovered() error {
	journal, journalErr := t.unapplied(Journal)
	wal, walErr := t.unapplied(WAL)
	switch err := errors.Join(journalErr, walErr); {
	case err != nil || journal:
		return err
	case wal:
		return t.adoptWALIfInUse()
	case t.pending.copying():
		return nil
	}
	return t.leaveUnrecovered()
}

func (t *Tracker) leaveUnrecovered() error {
	// A file that was deleted before its journal is nobody's choice.
	if !t.hold.written || t.unlinked {
		t.file.drop()
		t.pending = pendingWrites{}
	} else if err := t.commitPending(); err != nil {
		return err
	}
	t.owed = true // the draft that an fsync had made durable goes now
	return t.endHold()
}

// adoptWALIfInUse follows the WAL once SQLite takes it for this file's.
func (t *Tracker) adoptWALIfInUse() error {
	side := t.sides[WAL]
	if side.copiers > 0 || side.superseded || t.pending.copying() || !side.recovered && !side.copied {
		return nil
	}
	x, err := t.readIndex(publishedOnly)
	if err != nil {
		return err
	}
	if x.valid && x.published.Salt == side.content.start.Salt {
		// The wal-index may be older than the copy, if connections stayed open.
		if reaches, err := t.reader.Reaches(x.published); reaches {
			return t.adoptWAL(x.published.Frames)
		} else if err != nil {
			return err
		}
	}
	if !side.recovered {
		return nil
	}
	return t.adoptWAL(sqlite.AllFrames)
}
