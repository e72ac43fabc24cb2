package tracker

import (
	"errors"
	"io"
	"io/fs"

	"graft/fusefs/internal/sqlite"
)

// This file deals with the side files that a mount has left on disk.

// KeepJournals makes the volume's next mount keep the journal and the WAL that it finds,
// so that SQLite can apply them. It does so by writing an empty draft.
func KeepJournals(store Store, volume Volume) error {
	d, err := writeDraft(store, volume, withheldFacts{})
	if err == nil {
		d.close()
	}
	return err
}

// ClearJournals cleans up the side files of the last mount, as New would. A mount calls it
// when it gives the database a different name, because New looks only for side files of
// the new name.
func ClearJournals(opts Options) error {
	f, err := opts.Store.OpenDraft()
	if errors.Is(err, fs.ErrNotExist) {
		return clearJournals(opts)
	}
	if err != nil {
		return err
	}
	d := &draftFile{file: f}
	defer d.close()
	if base, err := d.commitCount(); err != nil || base == opts.Volume.Commits() {
		return removeIfExists(opts.Journals, WALIndex) // the journal and the WAL belong to the draft
	}
	return errors.Join(opts.Store.RemoveDraft(), clearJournals(opts))
}

// clearJournals commits the transactions that remain in the WAL, and deletes SQLite's side
// files. A rollback journal is not needed, because the transaction that it would undo was
// never committed. Files that have those names but are not SQLite's stay.
func clearJournals(opts Options) error {
	if bySQLite, err := leftBySQLite(opts); !bySQLite {
		return err
	}
	continues := true
	err := opts.Journals.RevokeWAL(func(wal File) (err error) {
		if !continues {
			return nil
		}
		continues, err = commitRemainingWAL(opts.Volume, wal)
		if continues || err != nil {
			return err
		}
		// The WAL does not continue the last commit. After a power cut that is expected:
		// the WAL was never synced, so it may hold any older content, and the volume has
		// everything that an fsync acknowledged.
		if opts.Rebooted {
			return nil
		}
		return opts.Journals.SetAside(wal)
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return errors.Join(removeIfExists(opts.Journals, Journal), removeIfExists(opts.Journals, WALIndex))
}

// leftBySQLite reports whether files with the names of SQLite's side files exist, and were
// made by SQLite.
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
	if _, fromWAL := sqlite.ParseCursor(opts.Volume.Note()); fromWAL {
		return true, nil
	}
	_, isDatabase, err := readHeader(opts.Volume)
	return isDatabase, err
}

func removeIfExists(journals Journals, kind Kind) error {
	if err := journals.Remove(kind); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// HasUncommittedWAL reports whether the WAL that a mount has left on disk holds transactions that
// the volume lacks. The note is that of the volume's newest commit.
func HasUncommittedWAL(file io.ReaderAt, note []byte, rebooted bool) (bool, error) {
	var wal sqlite.WAL
	if valid, err := wal.Reopen(file); !valid {
		return false, err
	}
	cursor, _ := sqlite.ParseCursor(note)
	if cursor.Salt != wal.Start.Salt {
		if rebooted {
			return false, nil // the WAL is stale; see clearJournals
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

// commitRemainingWAL commits the valid transactions after the WAL position that the newest
// commit's note records. It reports false if the WAL has transactions but does not contain
// that position.
func commitRemainingWAL(volume Volume, file File) (continues bool, err error) {
	var wal sqlite.WAL
	if valid, err := wal.Reopen(file); !valid {
		return true, err
	}
	lastNoted, _ := sqlite.ParseCursor(volume.Note())
	cursor := wal.Start
	reached := cursor == lastNoted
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
		reached = reached || cursor == lastNoted
	}
}

// commitTransaction commits one transaction of the WAL, unless it is padding. It reports
// false if the frames were overwritten while it read them.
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
