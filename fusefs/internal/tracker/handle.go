package tracker

import (
	"errors"
	"fmt"
	"sync/atomic"
)

// An Access is what a file was opened for.
type Access int

const (
	// ReadOnly cannot change the file.
	ReadOnly Access = iota
	// WriteOnly is never SQLite, which reads all that it writes. It also stands
	// for any other flags that SQLite does not use, such as O_EXCL.
	WriteOnly
	// ReadWrite may be SQLite.
	ReadWrite
)

// A Handle is an open file.
type Handle struct {
	kind   Kind
	access Access
	// closers has, for a journal, only those since the database was last written.
	closers closers

	// Of a side file:
	side *sideFile
	// connection says that SQLite opened it. Any other writer is a copier.
	connection bool

	// Of the database:
	released bool
	// fenced says that what it writes could not be committed.
	fenced bool
	// pulls is the tracker's count when its connection was last known to be up to date.
	pulls uint64
	// flushed says that a descriptor of it was closed since it last wrote.
	flushed atomic.Bool
	// lockAtFlush is what was found of SQLite's lock then.
	lockAtFlush atomic.Int32
}

// Flush says that a descriptor of the file was closed. A process that dies
// closes all of its own, but so does a child that has inherited them. It may be
// called beside events.
func (h *Handle) Flush(closer Closer) {
	h.closers.add(closer)
	h.flushed.Store(true)
}

// What is known of SQLite's exclusive lock at a flush.
const (
	lockUnknown int32 = iota
	lockHeld
	lockFree
)

// FlushedWithLock adds to Flush whether SQLite's exclusive lock was held. A
// connection unlocks before it closes, unless it is killed. It may be called
// beside events.
func (h *Handle) FlushedWithLock(held bool) {
	if held {
		h.lockAtFlush.Store(lockHeld)
	} else {
		h.lockAtFlush.Store(lockFree)
	}
}

// Connection reports whether SQLite is taken to have opened the side file.
func (h *Handle) Connection() bool { return h.connection }

func (h *Handle) seemsAlive() bool { return h != nil && !h.released && !h.flushed.Load() }

// mayBeSQLite is false for nil, which stands for a change by path.
func (h *Handle) mayBeSQLite() bool { return h != nil && h.access == ReadWrite }

// Open says that a program has opened or made a file. It never fails for the
// database.
func (t *Tracker) Open(kind Kind, access Access) (*Handle, error) {
	h := &Handle{kind: kind, access: access, pulls: t.pulls}
	if kind == Database {
		t.handles[h] = struct{}{}
		return h, nil
	}
	if err := t.openSide(h); err != nil {
		return nil, err
	}
	t.lastOpened = h
	return h, nil
}

func (t *Tracker) openSide(h *Handle) error {
	if err := t.watch(h.kind); err != nil {
		return err
	}
	h.side = t.sides[h.kind]
	// SQLite opens the database before any of its side files.
	h.connection = h.access == ReadWrite && len(t.handles) > 0
	if h.connection {
		return t.connect(h)
	}
	if h.access == ReadOnly {
		return nil
	}
	if err := t.admitCopier(h.kind); err != nil {
		return err
	}
	h.side.copiers++
	return nil
}

func (t *Tracker) connect(h *Handle) error {
	side := h.side
	first := side.connections == 0
	switch h.kind {
	case Journal:
		if t.mode == journalMode {
			if err := t.look(publishedOnly); err != nil {
				return err
			}
		}
		if t.mode == journalMode {
			if err := t.reopenJournal(); err != nil {
				return err
			}
		} else if first {
			side.synced = false
		}
		side.newest = h
	case WAL:
		t.effects.wake(Soon)
		side.recovered = side.recovered || first
		if index := t.sides[Index]; index != nil && index.unlinked {
			t.forget(Index) // this connection cannot use it, whoever has inherited it
		}
		if t.follower != nil {
			t.follower.closed = false
		}
	case Index:
		if first {
			size, err := side.file.Size()
			if err != nil {
				return err
			}
			side.outdated = size > 0
		}
	}
	side.connections++
	if t.mode != unrecoveredMode {
		return nil
	}
	t.effects.wake(Eventually)
	err := t.look(publishedOnly)
	if err != nil {
		side.connections--
	}
	return err
}

// Release says that the last descriptor and mapping of the handle are gone.
func (t *Tracker) Release(h *Handle) error {
	switch {
	case h.kind == Database:
		return t.releaseDatabase(h)
	case h.access == ReadOnly:
		return nil
	case h.connection:
		return t.disconnect(h)
	}
	var err error
	if h.side == t.sides[h.kind] {
		err = t.markCopied(h.kind)
	}
	h.side.copiers--
	return errors.Join(err, t.look(publishedOnly))
}

func (t *Tracker) disconnect(h *Handle) error {
	var err error
	if h.kind == Index && h.side.connections == 1 {
		// This is the last moment at which the wal-index can be trusted.
		err = t.look(publishedOnly)
	}
	h.side.connections--
	if h.kind == Journal && h.side == t.sides[Journal] && t.mode == journalMode {
		t.txn.passedOn = true
	}
	if h.side.connections == 0 && h.side == t.sides[h.kind] {
		if h.kind == Index {
			t.forget(Index)
		} else if h.side.superseded {
			err = t.empty(h.kind)
		}
	}
	return errors.Join(err, t.look(publishedOnly))
}

func (t *Tracker) releaseDatabase(h *Handle) error {
	_, current := t.handles[h]
	delete(t.handles, h)
	h.released = true
	if !current || h.access == ReadOnly {
		return nil
	}
	if err := t.noticeRewrite(); err != nil {
		return err
	}
	if err := t.look(publishedOnly); err != nil {
		return err
	}
	lastAuthor := t.pending.hasAuthor(h) && !t.pending.hasOpenAuthor()
	switch {
	case t.mode == heldMode && lastAuthor:
		return t.reviewHeld()
	case t.mode != plainMode:
		return nil
	case !t.hasWriter():
		return t.commitUnsynced()
	case lastAuthor && t.file.isDatabase():
		// Idle connections have the file open for writing, perhaps for ever.
		return t.commitUnsynced()
	}
	return nil
}

func (t *Tracker) hasWriter() bool {
	for h := range t.handles {
		if h.access != ReadOnly {
			return true
		}
	}
	return false
}

// fenceHandles leaves the database's handles with a file that is no longer the volume's.
func (t *Tracker) fenceHandles() {
	for h := range t.handles {
		h.fenced = true
		h.released = true
	}
	clear(t.handles)
}

func (h *Handle) check() error {
	if h != nil && h.fenced {
		return fmt.Errorf("%w under this open file", ErrStale)
	}
	return nil
}
