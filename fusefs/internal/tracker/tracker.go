package tracker

import (
	"errors"

	"graft/fusefs/internal/sqlite"
)

// A Tracker follows one mount of a volume.
type Tracker struct {
	opts    Options
	file    *file
	effects Effects

	// handles are those of the database that are open.
	handles map[*Handle]struct{}
	// lastOpened is the handle of the latest event, if that was an open.
	lastOpened *Handle
	// sides has nil for a name that is free, and for Database.
	sides [kinds]*sideFile
	// unlinked says that the database's name is gone.
	unlinked bool
	// tidyUp, unless nil, has yet to remove the side files of content that is gone.
	tidyUp func() error
	// journaled says that a valid journal or WAL has been seen.
	journaled bool
	// pulls counts the pulls that were applied under open connections.
	pulls uint64

	mode     mode
	pending  pendingWrites // in the modes with no journal or WAL in effect
	txn      journalTxn    // in journalMode
	follower *follower     // in walMode
	hold     *hold         // in unrecoveredMode and heldMode

	// owed says that a commit must be durable, and nobody has waited for that yet.
	owed bool
	// lastWriter made the newest commit, if a connection did. lastJournal is the
	// handle of the journal that last ended in a commit.
	lastWriter, lastJournal *Handle

	// reader and overlayFile serve one follower after another.
	reader      sqlite.WAL
	overlayFile File
}

// New takes over from the volume's last mount. It commits the tail of the WAL
// that was left, or brings back what was held.
func New(opts Options) (*Tracker, error) {
	t := &Tracker{opts: opts, handles: map[*Handle]struct{}{}}
	t.file = newFile(opts.Volume, &t.effects)
	if err := t.takeOver(); err != nil {
		t.file.drop()
		t.closeFiles()
		return nil, err
	}
	return t, nil
}

// ReadAt reads the file as programs see it. It may be called beside events.
func (t *Tracker) ReadAt(p []byte, offset int64) (int, error) { return t.file.ReadAt(p, offset) }

// Length returns the file's length as programs see it. It may be called beside events.
func (t *Tracker) Length() int64 { return t.file.length() }

// ShowsVolume reports whether the file has the volume's holes and length. It
// may be called beside events.
func (t *Tracker) ShowsVolume() bool { return t.file.showsVolume() }

// IsDatabase reports whether the file has SQLite's header. It may fetch the
// first page, and may be called beside events.
func (t *Tracker) IsDatabase() (bool, error) {
	_, ok, err := readHeader(t.opts.Volume)
	return ok, err
}

// SawDatabase reports whether a program has read or written SQLite's header. It
// may be called beside events.
func (t *Tracker) SawDatabase() bool { return t.file.isDatabase() }

// SawWALMode reports whether that header was of a database in WAL mode. It may
// be called beside events.
func (t *Tracker) SawWALMode() bool { return t.file.sawWALMode.Load() }

// Journaled reports whether the file has been seen with a journal or a WAL of
// SQLite's, but without its header. That is so for an encrypted database.
func (t *Tracker) Journaled() bool { return t.journaled }

// A depth says how far a look goes into the WAL.
type depth int

const (
	// publishedOnly takes the transactions that connections can see.
	publishedOnly depth = iota
	// syncing also takes the one whose writer is waiting for its fsync.
	syncing
	// final drops one that they cannot see, as it has no writer any more.
	final
)

// Look commits what programs have finished since the last event.
func (t *Tracker) Look() error {
	if err := t.look(publishedOnly); err != nil {
		return err
	}
	if t.mode == plainMode && !t.hasWriter() {
		return t.commitUnsynced()
	}
	if t.mode == heldMode && t.pending.emptied && !t.hasWriter() {
		return t.reviewHeld() // the journal outside that held a new file back may be gone
	}
	return nil
}

// look reads the side files, and makes the transitions that they call for.
func (t *Tracker) look(d depth) error {
	t.lastOpened = nil
	if t.opts.ReadOnly {
		return nil
	}
	if t.tidyUp != nil {
		if err := t.tidyUp(); err != nil {
			return err
		}
	}
	for {
		before := t.mode
		var err error
		switch t.mode {
		case plainMode:
			err = t.lookInPlain()
		case journalMode:
			err = t.lookAtJournal()
		case walMode:
			err = t.lookAtWAL(d)
		case unrecoveredMode:
			err = t.lookInUnrecovered()
		case heldMode:
			err = t.lookInHeld()
		}
		if err != nil || t.mode == before {
			return err
		}
	}
}

// NeedsLooks reports whether a commit could come about with no event.
func (t *Tracker) NeedsLooks() bool {
	if t.opts.ReadOnly {
		return false
	}
	return t.connected(WAL) || t.mode != plainMode && t.connected(Journal)
}

// AwaitsWAL reports whether only a further write to the WAL can bring a commit.
func (t *Tracker) AwaitsWAL() bool {
	if t.mode == walMode {
		return t.follower.idle()
	}
	if t.mode != plainMode || t.sides[WAL] == nil {
		return false
	}
	id, err := t.identify(WAL)
	return err == nil && !id.valid
}

// Close commits what is finished, and removes the side files that the volume
// makes needless. What is held back stays for the next mount.
func (t *Tracker) Close() error {
	err := t.look(publishedOnly)
	if err == nil && t.mode == plainMode {
		err = t.commitUnsynced()
	}
	if t.hold != nil {
		err = errors.Join(err, t.syncHold())
	}
	holds := t.hold != nil
	t.file.drop()
	err = errors.Join(err, t.opts.Volume.Decide(true))
	t.closeFiles()
	if !holds {
		err = errors.Join(err, clearJournals(t.opts))
	}
	return errors.Join(err, t.opts.Volume.Persist())
}

func (t *Tracker) closeFiles() {
	t.stopFollowing()
	if t.hold != nil {
		t.hold.draft.close()
	}
	if t.overlayFile != nil {
		_ = t.overlayFile.Close() // it has no name
	}
	for _, kind := range SideKinds {
		t.forget(kind)
	}
}
