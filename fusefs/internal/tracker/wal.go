package tracker

import (
	"errors"
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// This file has the transitions into and out of walMode.

// beginWAL enters walMode if the WAL is valid.
func (t *Tracker) beginWAL() error {
	id, err := t.identify(WAL)
	if !id.valid {
		return err
	}
	if t.opts.Volume.Length() == 0 && !t.connected(WAL) {
		return nil // SQLite deletes the WAL of an empty database
	}
	if err := t.commitBeforeJournal(nil); err != nil || t.mode != plainMode {
		return err
	}
	o, err := t.newOverlay()
	if err != nil {
		return err
	}
	// With this note the next mount can take what SQLite adds after the daemon's death.
	if err := t.file.commit(id.start.Bytes()); err != nil {
		o.view.Close()
		return err
	}
	t.follow(t.newFollower(o))
	return nil
}

// newOverlay returns the last commit, with the length that the file shows.
func (t *Tracker) newOverlay() (*overlay, error) {
	if t.overlayFile == nil {
		f, err := t.opts.Store.Temp()
		if err != nil {
			return nil, err
		}
		t.overlayFile = f
	}
	o := newOverlay(t.opts.Volume.View(), t.overlayFile)
	o.resize(t.file.length())
	return o, nil
}

// newFollower starts at the header that the reader has.
func (t *Tracker) newFollower(o *overlay) *follower {
	return &follower{
		volume: t.opts.Volume, effects: &t.effects, mustCommit: t.opts.RemoteDurability,
		wal: t.sides[WAL].file, reader: &t.reader, overlay: o,
		start: t.reader.Start, cursor: t.reader.Start, pageSize: t.reader.PageSize,
		shortest: min(o.size(), t.file.leastLength()),
	}
}

func (t *Tracker) follow(f *follower) {
	t.mode = walMode
	t.follower = f
	t.file.settle(appearance{overlay: f.overlay, patch: t.file.now.Load().patch})
	t.effects.wake(Soon)
}

func (t *Tracker) lookAtWAL(d depth) error {
	id, err := t.identify(WAL)
	if err != nil {
		return err
	}
	if !id.valid || id.start != t.follower.start {
		frames := t.follower.cursor.Frames
		if err := t.endWAL(); err != nil {
			return err
		}
		if id.valid {
			t.effects.RestartedAfter = frames
		}
		return nil
	}
	if err := t.follower.look(d, t.readIndex); err != nil || t.connected(WAL) {
		return err
	}
	if copied, err := t.copiedIn(Journal); !copied {
		return err
	}
	return t.enterUnrecovered()
}

// readIndex returns what connections can see of the WAL, or less.
func (t *Tracker) readIndex(d depth) (index, error) {
	if !t.connected(Index) {
		return index{}, nil
	}
	if t.sides[Index].outdated {
		return index{connected: true}, nil
	}
	if d == syncing && t.follower != nil && t.opts.Journals.SlowIndex() { // the writer waits
		published, err := t.follower.settled()
		return index{connected: true, valid: true, published: published}, err
	}
	header, err := readUpTo(t.sides[Index].file, make([]byte, sqlite.IndexHeaderSize), 0)
	published, valid := sqlite.ParseIndex(header)
	return index{connected: true, valid: valid, published: published}, err
}

// endWAL goes back to showing the volume. SQLite ends a WAL only once it has
// copied every frame, and then the two are the same. If another program ends
// it, the file gains the frames that a disk would lose.
func (t *Tracker) endWAL() error {
	f := t.follower
	if err := f.decideAtEnd(t.connected(Index), t.hasWriter()); err != nil {
		return err
	}
	checkpointed, err := f.checkpointed()
	if err != nil {
		return err
	}
	a := appearance{patch: t.file.now.Load().patch}
	// A mapping may reach as far as the file did.
	if length := f.overlay.size(); length >= t.opts.Volume.Length() {
		a.length = length
		a.hasLength = true
	}
	if !checkpointed {
		t.effects.outdate(f.overlay.differing())
	}
	t.file.settle(a)
	t.file.outdateRoom()
	t.stopFollowing()
	return nil
}

// stopFollowing must come after the overlay has ceased to be shown.
func (t *Tracker) stopFollowing() {
	if t.follower != nil {
		t.follower.close()
		t.follower = nil
		t.mode = plainMode
	}
}

func (t *Tracker) checkCheckpointed() error {
	checkpointed, err := t.follower.checkpointed()
	if checkpointed || err != nil {
		return err
	}
	return fmt.Errorf("%w: a connection needs the transactions in its WAL; close it, or checkpoint", ErrBusy)
}

// admitChangeUnderWAL is called before a change of the database that no frame explains.
func (t *Tracker) admitChangeUnderWAL(h *Handle, c change) error {
	if t.connected(WAL) {
		if c.kind == truncateChange && h.mayBeSQLite() {
			// It has no content by which to tell that it is no checkpoint's.
			return t.enterHold(true)
		}
		return t.admitStrangerUnderWAL()
	}
	// A program that starts at the first page may be rewriting the file. A patch
	// would only be lost to the WAL, or take its transactions back if that is deleted.
	if c.kind != writeChange || c.offset > 0 || len(c.data) < sqlite.HeaderSize {
		checkpointed, err := t.follower.checkpointed()
		if err != nil {
			return err
		}
		if !checkpointed {
			return fmt.Errorf("%w: a killed writer has left its WAL; open the database with SQLite, or delete the WAL", ErrBusy)
		}
	}
	return t.enterUnrecovered()
}

// admitStrangerUnderWAL is called before something other than SQLite changes
// the database or its WAL.
func (t *Tracker) admitStrangerUnderWAL() error {
	if t.connected(WAL) {
		x, err := t.readIndex(publishedOnly)
		if err != nil {
			return err
		}
		// A program that swaps the files under connections voids their wal-index first.
		if !x.connected || x.valid {
			if err := t.checkCheckpointed(); err != nil {
				return err
			}
		}
	}
	return t.enterUnrecovered()
}

// unfollow moves what the file shows from the overlay to the open transaction.
func (t *Tracker) unfollow() error {
	f := t.follower
	if err := f.decide(f.undo != nil); err != nil {
		return err
	}
	return revert(t.opts.Volume, f.overlay, f.overlay.size(), f.overlay.differing())
}

// adoptWAL commits the file with the WAL's transactions up to the limit, as one.
// The file may have some of their pages already, so no earlier state is sound.
func (t *Tracker) adoptWAL(limit uint32) error {
	volume := t.opts.Volume
	o, err := t.newOverlay()
	if err != nil {
		return err
	}
	if err := copyPages(o, volume, volume.UncommittedPages()); err != nil {
		o.view.Close()
		return err
	}
	f := t.newFollower(o)
	before := *t.file.now.Load()
	t.file.show(appearance{overlay: o, patch: before.patch})
	err = f.stageAll(limit)
	if err == nil {
		if sameAsLastCommit(volume) {
			volume.Rollback()
		}
		err = volume.Commit(f.cursor.Bytes())
	}
	if err != nil {
		err = errors.Join(err, t.hold.draft.reload(volume))
		t.file.show(before)
		f.close()
		return err
	}
	t.follow(f)
	t.sides[WAL].copied = false // what connections add to it belongs to this content
	t.pending = pendingWrites{}
	return t.endHold()
}
