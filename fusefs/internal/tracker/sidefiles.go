package tracker

import (
	"errors"
	"io/fs"

	"graft/fusefs/internal/sqlite"
)

// A sideFile is the file that has, or had, one of SQLite's names.
type sideFile struct {
	file File
	// connections and copiers count the handles that can write.
	connections, copiers int
	// newest is the journal's handle that a connection has opened last.
	newest *Handle

	// copied says that its content did not come from a connection here.
	copied bool
	// content is what it held when it was copied in, or when the database was
	// changed under it. Once it holds anything else, SQLite is done with that.
	content identity
	// recovered says that a first connection has opened it since then.
	recovered bool
	// outdated says that a wal-index is left from earlier connections. The first
	// new one empties it, just after it has opened it.
	outdated bool
	// synced says that a connection has synced the journal in its transaction.
	synced bool
	// superseded says that it is to be emptied once its connections are gone.
	superseded bool
	// unlinked says that it has lost its name, and void that the tracker took it.
	unlinked, void bool
}

// An identity tells one transaction's journal, or one pass of a WAL, from any other.
type identity struct {
	valid bool
	nonce sqlite.Nonce
	start sqlite.Cursor
}

// watch makes sure that the tracker has the file with that name.
func (t *Tracker) watch(kind Kind) error {
	if side := t.sides[kind]; side != nil && !side.unlinked && (kind != Index || side.connections > 0) {
		return nil
	}
	f, err := t.opts.Journals.Open(kind)
	if err != nil {
		return err
	}
	t.forget(kind)
	t.sides[kind] = &sideFile{file: f}
	return nil
}

func (t *Tracker) watchIfThere(kind Kind) error {
	if err := t.watch(kind); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (t *Tracker) forget(kind Kind) {
	if side := t.sides[kind]; side != nil {
		_ = side.file.Close() // whoever needs it to last has synced it
		t.sides[kind] = nil
	}
}

// connected reports whether a connection has the side file open.
func (t *Tracker) connected(kind Kind) bool {
	return t.sides[kind] != nil && t.sides[kind].connections > 0
}

// identify reads the header of the journal or of the WAL.
func (t *Tracker) identify(kind Kind) (identity, error) {
	side := t.sides[kind]
	if side == nil {
		return identity{}, nil
	}
	var id identity
	var err error
	if kind == Journal {
		id.nonce, id.valid, err = sqlite.ReadJournal(side.file)
	} else {
		id.valid, err = t.reader.Reopen(side.file)
		id.start = t.reader.Start
	}
	if err != nil {
		return identity{}, err
	}
	if !id.valid {
		id = identity{}
	} else if !t.file.isDatabase() && t.opts.Volume.Length() > 0 && t.mode == plainMode {
		t.journaled = true
	}
	if side.copied && side.copiers == 0 && id != side.content {
		side.copied = false
	}
	return id, nil
}

// markCopied notes that the side file's present content is another program's work.
func (t *Tracker) markCopied(kind Kind) error {
	if kind == Index {
		return nil
	}
	id, err := t.identify(kind)
	side := t.sides[kind]
	side.copied = id.valid || side.copiers > 0
	side.content = id
	side.recovered = false
	side.superseded = false
	return err
}

// copiedIn reports whether the side file is a valid journal or WAL that no
// connection here has written.
func (t *Tracker) copiedIn(kind Kind) (bool, error) {
	if side := t.sides[kind]; side == nil || !side.copied {
		return false, nil
	}
	id, err := t.identify(kind)
	return id.valid && t.sides[kind].copied, err
}

func (t *Tracker) anyCopiedIn() (bool, error) {
	if copied, err := t.copiedIn(Journal); copied || err != nil {
		return copied, err
	}
	return t.copiedIn(WAL)
}

// empty makes a journal or a WAL void. It keeps its name.
func (t *Tracker) empty(kind Kind) error {
	side := t.sides[kind]
	if side == nil {
		return nil
	}
	if err := side.file.Truncate(0); err != nil {
		return err
	}
	side.copied = false
	side.superseded = false
	t.effects.Rewritten[kind] = true
	if t.hold != nil {
		return side.file.Sync() // the next mount keeps what it finds
	}
	return nil
}

// emptyLeftovers makes void the journal and the WAL that a connection here
// wrote, as the content that they belong to is gone.
func (t *Tracker) emptyLeftovers() error {
	for _, kind := range [...]Kind{Journal, WAL} {
		id, err := t.identify(kind)
		side := t.sides[kind]
		switch {
		case err != nil:
			return err
		case !id.valid || side.copied:
		case side.connections > 0:
			side.superseded = true
		default:
			if err := t.empty(kind); err != nil {
				return err
			}
		}
	}
	return nil
}
