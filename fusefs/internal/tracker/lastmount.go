package tracker

import (
	"errors"
	"io"
	"io/fs"

	"graft/fusefs/internal/sqlite"
)

// takeOver deals with what the last mount left.
func (t *Tracker) takeOver() error {
	if err := t.resumeHold(); err != nil {
		return err
	}
	if t.hold == nil {
		if err := clearJournals(t.opts); err != nil {
			return err
		}
	} else if err := removeIfThere(t.opts.Journals, Index); err != nil {
		return err
	}
	// Who wrote those that are left is no longer known.
	for _, kind := range [...]Kind{Journal, WAL} {
		if err := t.watchIfThere(kind); err != nil {
			return err
		}
		if t.sides[kind] != nil {
			if err := t.markCopied(kind); err != nil {
				return err
			}
		}
	}
	t.journaled = false
	return t.look(publishedOnly)
}

// resumeHold brings back the open transaction that a draft keeps.
func (t *Tracker) resumeHold() error {
	f, err := t.opts.Store.OpenDraft()
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	d := &draft{file: f}
	base, err := d.base()
	if err == nil && base != t.opts.Volume.Commits() {
		// The daemon died between the commit that ended the hold, and this.
		d.close()
		return t.opts.Store.RemoveDraft()
	}
	var facts holdFacts
	if err == nil {
		facts, err = d.replay(t.opts.Volume)
	}
	if err != nil {
		d.close()
		return err
	}
	d.firstSize = d.size
	t.hold = &hold{d, facts}
	t.pending = pendingWrites{bySQLite: facts.doubtful}
	t.mode = unrecoveredMode
	if facts.doubtful {
		t.mode = heldMode
	}
	return nil
}

// KeepJournals makes the volume's next mount leave the journal and the WAL that
// it finds for SQLite to apply.
func KeepJournals(store Store, volume Volume) error {
	d, err := newDraft(store, volume, holdFacts{})
	if err == nil {
		d.close()
	}
	return err
}

// ClearJournals does for the side files of the last mount what New would do. It
// is for a mount that gives them another name.
func ClearJournals(opts Options) error {
	f, err := opts.Store.OpenDraft()
	if errors.Is(err, fs.ErrNotExist) {
		return clearJournals(opts)
	}
	if err != nil {
		return err
	}
	d := &draft{file: f}
	defer d.close()
	if base, err := d.base(); err != nil || base == opts.Volume.Commits() {
		return removeIfThere(opts.Journals, Index) // the others belong to the draft
	}
	return errors.Join(opts.Store.RemoveDraft(), clearJournals(opts))
}

// clearJournals deletes SQLite's side files, once it has taken what the WAL
// holds. A journal is void: the transaction that it would undo is lost with the
// mount. Another program's files of those names stay.
func clearJournals(opts Options) error {
	if ours, err := leftBySQLite(opts); !ours {
		return err
	}
	related := true
	err := opts.Journals.SeizeWAL(func(wal File) (err error) {
		if !related {
			return nil
		}
		if related, err = takeTail(opts.Volume, wal); related || err != nil {
			return err
		}
		// After a power cut the file may be any older state of itself, and what an
		// fsync acknowledged is in the volume.
		if opts.Rebooted {
			return nil
		}
		return opts.Journals.SetAside(wal)
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return errors.Join(removeIfThere(opts.Journals, Journal), removeIfThere(opts.Journals, Index))
}

// leftBySQLite reports whether there are side files with SQLite's names, and they are SQLite's.
func leftBySQLite(opts Options) (bool, error) {
	found := false
	for _, kind := range SideKinds {
		f, err := opts.Journals.Open(kind)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return false, err
		}
		found = true
		valid := false
		switch kind {
		case Journal:
			_, valid, err = sqlite.ReadJournal(f)
		case WAL:
			valid, err = new(sqlite.WAL).Reopen(f)
		}
		if err := errors.Join(err, f.Close()); valid || err != nil {
			return err == nil, err
		}
	}
	if !found {
		return false, nil
	}
	if _, followed := sqlite.ParseCursor(opts.Volume.Note()); followed {
		return true, nil
	}
	_, isDatabase, err := readHeader(opts.Volume)
	return isDatabase, err
}

func removeIfThere(journals Journals, kind Kind) error {
	if err := journals.Remove(kind); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// HasTail reports whether a WAL that a mount has left holds transactions that the
// volume lacks. The note is that of the newest commit.
func HasTail(file io.ReaderAt, note []byte, rebooted bool) (bool, error) {
	var wal sqlite.WAL
	if valid, err := wal.Reopen(file); !valid {
		return false, err
	}
	cursor, _ := sqlite.ParseCursor(note)
	if cursor.Salt != wal.Start.Salt {
		if rebooted {
			return false, nil // as in clearJournals
		}
		cursor = wal.Start
	}
	for {
		txn, ok, err := wal.Next(cursor, sqlite.AllFrames)
		if !ok {
			return false, err
		}
		if padding, err := wal.IsPadding(txn); !padding {
			return err == nil, err
		}
		cursor = txn.End
	}
}

// takeTail commits the valid transactions that follow the newest commit's note.
// It reports false for a WAL that has transactions but never passes that place.
func takeTail(volume Volume, file File) (related bool, err error) {
	var wal sqlite.WAL
	if valid, err := wal.Reopen(file); !valid {
		return true, err
	}
	noted, _ := sqlite.ParseCursor(volume.Note())
	cursor := wal.Start
	reached := cursor == noted
	for {
		txn, ok, err := wal.Next(cursor, sqlite.AllFrames)
		if ok && reached {
			ok, err = commitTransaction(volume, &wal, txn)
		}
		if err != nil {
			return false, err
		}
		if !ok {
			return reached || cursor == wal.Start, volume.Persist()
		}
		cursor = txn.End
		reached = reached || cursor == noted
	}
}

func commitTransaction(volume Volume, wal *sqlite.WAL, txn sqlite.Transaction) (bool, error) {
	if padding, err := wal.IsPadding(txn); padding || err != nil {
		return err == nil, err
	}
	defer volume.Rollback()
	if ok, err := wal.Replay(txn, volume); !ok {
		return false, err
	}
	if err := volume.Truncate(txn.Length); err != nil {
		return false, err
	}
	return true, volume.Commit(txn.End.Bytes())
}
