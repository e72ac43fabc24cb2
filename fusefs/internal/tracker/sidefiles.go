package tracker

import (
	"errors"
	"io/fs"

	"graft/fusefs/internal/sqlite"
)

// sideFiles knows which files have the names of SQLite's journal, WAL and
// wal-index, who has them open, and who wrote their content.
type sideFiles struct {
	journals Journals
	effects  *Effects
	// onValidHeader is called whenever identify finds a valid journal or WAL.
	onValidHeader func()

	// byKind is nil for a name that no file has, and for Database.
	byKind [kinds]*sideFile
	// walReader has the header that identify last read from the WAL. The
	// walCommitter reads frames through it too, and so reuses its buffer.
	walReader sqlite.WAL
	// syncAfterEmptying is set while content is withheld. The next mount then keeps
	// the journal and the WAL, so emptying them must survive a power cut.
	syncAfterEmptying bool
}

var journalAndWAL = [...]Kind{Journal, WAL}

// get returns the file that has the name, or nil.
func (s *sideFiles) get(kind Kind) *sideFile { return s.byKind[kind] }

// isCurrent reports whether the handle's side file still has its name.
func (s *sideFiles) isCurrent(h *Handle) bool { return h.side == s.byKind[h.kind] }

// connected reports whether SQLite has the side file open.
func (s *sideFiles) connected(kind Kind) bool {
	return s.byKind[kind] != nil && s.byKind[kind].connections > 0
}

func (s *sideFiles) journalOrWALConnected() bool { return s.connected(Journal) || s.connected(WAL) }

// watch opens the file that has the name now, unless that file is already open.
func (s *sideFiles) watch(kind Kind) error {
	if side := s.byKind[kind]; side != nil && !side.unlinked && (kind != WALIndex || side.connections > 0) {
		return nil
	}
	f, err := s.journals.Open(kind)
	if err != nil {
		return err
	}
	s.forget(kind)
	s.byKind[kind] = &sideFile{file: f}
	return nil
}

// watchExisting opens the journal and the WAL that exist at the start of a mount.
// They count as foreign, unless the last mount has recorded them as its own.
func (s *sideFiles) watchExisting(own ownSideFiles) error {
	for _, kind := range journalAndWAL {
		if err := s.watch(kind); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if s.byKind[kind] != nil {
			if err := s.markForeign(kind); err != nil {
				return err
			}
			if kind == Journal && own.journal || kind == WAL && own.wal {
				s.byKind[kind].foreign = false
			}
		}
	}
	return nil
}

// ownSideFiles says whether the journal and the WAL are valid, and were written by this
// client's connections. Such a file belongs to the database's present content, so it must
// be discarded when that content is replaced, even if that happens in a later mount.
type ownSideFiles struct{ journal, wal bool }

func (s *sideFiles) own() (ownSideFiles, error) {
	journal, journalErr := s.identify(Journal)
	wal, walErr := s.identify(WAL)
	return ownSideFiles{
		journal: journal.valid && s.byKind[Journal].isOwn(),
		wal:     wal.valid && s.byKind[WAL].isOwn(),
	}, errors.Join(journalErr, walErr)
}

func (s *sideFiles) forget(kind Kind) {
	if side := s.byKind[kind]; side != nil {
		_ = side.file.Close() // content that must last has been synced already
		s.byKind[kind] = nil
	}
}

// whileHidden runs f as if no file had the name.
func (s *sideFiles) whileHidden(kind Kind, f func() error) error {
	side := s.byKind[kind]
	s.byKind[kind] = nil
	err := f()
	s.byKind[kind] = side
	return err
}

// identify reads the header of the journal or of the WAL. If SQLite has
// overwritten foreign content, the file stops being foreign.
func (s *sideFiles) identify(kind Kind) (journalID, error) {
	side := s.byKind[kind]
	if side == nil {
		return journalID{}, nil
	}
	var id journalID
	var err error
	if kind == Journal {
		id.nonce, id.valid, err = sqlite.ReadJournal(side.file)
	} else {
		id.valid, err = s.walReader.Reopen(side.file)
		id.start = s.walReader.Start
	}
	if err != nil {
		return journalID{}, err
	}
	if id.valid {
		s.onValidHeader()
	} else {
		id = journalID{}
	}
	if side.foreign && side.foreignWriters == 0 && id != side.recordedID {
		side.foreign = false
	}
	return id, nil
}

// markForeign records that a program other than SQLite wrote the file's current content.
func (s *sideFiles) markForeign(kind Kind) error {
	if kind == WALIndex {
		return nil
	}
	id, err := s.identify(kind)
	side := s.byKind[kind]
	side.foreign = id.valid || side.foreignWriters > 0
	side.recordedID = id
	side.recovered = false
	side.emptyWhenClosed = false
	return err
}

// validForeign reports whether the file is a valid journal or WAL that no
// connection of this mount has written.
func (s *sideFiles) validForeign(kind Kind) (bool, error) {
	side := s.byKind[kind]
	if side == nil || !side.foreign {
		return false, nil
	}
	id, err := s.identify(kind)
	return id.valid && side.foreign, err
}

func (s *sideFiles) anyValidForeign() (bool, error) {
	if foreign, err := s.validForeign(Journal); foreign || err != nil {
		return foreign, err
	}
	return s.validForeign(WAL)
}

// recordIDs records that the current journal and WAL belong to the database's
// current content.
func (s *sideFiles) recordIDs() error {
	for _, kind := range journalAndWAL {
		id, err := s.identify(kind)
		if err != nil {
			return err
		}
		if side := s.byKind[kind]; side != nil {
			side.recordedID = id
			side.recovered = false
		}
	}
	return nil
}

// unapplied reports, for the journal and for the WAL, whether SQLite has yet to
// apply the file to the database.
func (s *sideFiles) unapplied() (journal, wal bool, err error) {
	journal, journalErr := s.hasRecordedContent(Journal)
	wal, walErr := s.hasRecordedContent(WAL)
	return journal, wal, errors.Join(journalErr, walErr)
}

// hasRecordedContent reports whether the file still has its recorded content, or
// a foreign writer is still filling it. If neither is so, it forgets the recorded id.
func (s *sideFiles) hasRecordedContent(kind Kind) (bool, error) {
	id, err := s.identify(kind)
	side := s.byKind[kind]
	if side == nil || err != nil {
		return false, err
	}
	if side.foreignWriters > 0 || id.valid && id == side.recordedID {
		return true, nil
	}
	side.recordedID = journalID{}
	return false, nil
}

func (s *sideFiles) syncJournals() error {
	var err error
	for _, kind := range journalAndWAL {
		if side := s.byKind[kind]; side != nil {
			err = errors.Join(err, side.file.Sync())
		}
	}
	return err
}

// empty truncates a journal or a WAL to zero, so that SQLite cannot apply it.
func (s *sideFiles) empty(kind Kind) error {
	side := s.byKind[kind]
	if side == nil {
		return nil
	}
	if err := side.file.Truncate(0); err != nil {
		return err
	}
	side.foreign = false
	side.emptyWhenClosed = false
	s.effects.Rewritten[kind] = true
	if s.syncAfterEmptying {
		return side.file.Sync()
	}
	return nil
}

// emptyAllValid empties the journal and the WAL if they are valid, whoever wrote them.
func (s *sideFiles) emptyAllValid() error {
	for _, kind := range journalAndWAL {
		id, err := s.identify(kind)
		if err == nil && id.valid {
			err = s.empty(kind)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// emptyObsolete is called when the database's content is replaced. It empties the
// journal and the WAL that connections wrote for the old content. A file that is
// still open is emptied when its last connection closes it.
func (s *sideFiles) emptyObsolete() error {
	for _, kind := range journalAndWAL {
		id, err := s.identify(kind)
		side := s.byKind[kind]
		switch {
		case err != nil:
			return err
		case !id.valid || side.foreign:
		case side.connections > 0:
			side.emptyWhenClosed = true
		default:
			if err := s.empty(kind); err != nil {
				return err
			}
		}
	}
	return nil
}

// revokeConnected unlinks the side files that connections to a replaced database
// have open, so that connections to the new database do not share them.
func (s *sideFiles) revokeConnected() error {
	for _, kind := range SideKinds {
		side := s.byKind[kind]
		if side == nil || side.connections == 0 || side.foreign {
			continue
		}
		if !side.unlinked {
			if err := s.journals.Remove(kind); err != nil {
				return err
			}
		}
		side.revoked = true
		s.forget(kind)
	}
	return nil
}
