package tracker

import (
	"errors"
	"fmt"
)

// In unrecoveredMode and heldMode nothing commits. The file and its side files
// then act as on any disk: fsync makes them durable, and the next mount finds
// them as they were. The draft keeps the open transaction for that.
type hold struct {
	draft *draft
	holdFacts
}

// holdFacts are what a draft keeps of its hold.
type holdFacts struct {
	// doubtful is set in heldMode.
	doubtful bool
	// written says that a program has changed the file. Until then the open
	// transaction only shows what is already committed, or a dead writer's.
	written bool
	// builtOn says that SQLite has used a journal or a WAL on top of the doubtful
	// writes. Its later transactions then say nothing about those.
	builtOn bool
	// finished says that their writer had unlocked, and so is likely to rely on them.
	finished bool
}

// A Cause is why the volume lacks some of what the file and its side files have.
type Cause int

const (
	// NoCause says that nothing is held back.
	NoCause Cause = iota
	// UnappliedJournal is a rollback journal that SQLite has yet to play back.
	UnappliedJournal
	// UnappliedWAL is a WAL that SQLite has yet to apply to this content.
	UnappliedWAL
	// UnfinishedWrites may be half a transaction.
	UnfinishedWrites
	// FailedCommit is the rollback of a WAL's transaction that the volume has committed.
	FailedCommit
)

// Withheld returns why the volume is not as the file is, and whether the file has writes that the
// volume lacks and a program relies on. Half a transaction alone is none.
func (t *Tracker) Withheld() (cause Cause, writes bool) {
	switch {
	case t.mode == walMode && t.connected(WAL) && t.follower.inDoubt():
		return FailedCommit, false
	case t.hold == nil:
		return NoCause, false
	case t.mode == heldMode:
		return UnfinishedWrites, t.hold.builtOn || t.hold.finished
	case t.sides[WAL] != nil && t.sides[WAL].content.valid:
		return UnappliedWAL, t.hold.written
	}
	return UnappliedJournal, t.hold.written
}

// beginHold writes the open transaction to a draft.
func (t *Tracker) beginHold(facts holdFacts) error {
	// The draft is of no use without them, and they have never been synced.
	if err := errors.Join(t.opts.Volume.Persist(), t.syncJournals()); err != nil {
		return err
	}
	d, err := newDraft(t.opts.Store, t.opts.Volume, facts)
	if err != nil {
		return err
	}
	if t.hold != nil {
		t.hold.draft.close()
	}
	t.hold = &hold{d, facts}
	t.mode = unrecoveredMode
	if facts.doubtful {
		t.mode = heldMode
	}
	return nil
}

func (t *Tracker) syncJournals() error {
	var err error
	for _, kind := range [...]Kind{Journal, WAL} {
		if side := t.sides[kind]; side != nil {
			err = errors.Join(err, side.file.Sync())
		}
	}
	return err
}

func (t *Tracker) syncHold() error { return t.hold.draft.sync() }

// endHold removes the draft, once the volume has what is to last of it.
func (t *Tracker) endHold() error {
	t.hold.draft.close()
	t.hold = nil
	if t.mode != walMode {
		t.mode = plainMode
	}
	if err := t.opts.Volume.Persist(); err != nil {
		return err
	}
	return t.opts.Store.RemoveDraft()
}

func (h *hold) update(facts holdFacts) error {
	if facts == h.holdFacts {
		return nil
	}
	if err := h.draft.addFacts(facts); err != nil {
		return err
	}
	h.holdFacts = facts
	return nil
}

func (t *Tracker) changeInHold(h *Handle, c change) (int, error) {
	facts := t.hold.holdFacts
	facts.written = true
	if err := t.hold.update(facts); err != nil {
		return 0, err
	}
	if t.hold.draft.oversized() {
		if err := t.file.adoptLength(); err != nil {
			return 0, err
		}
		if err := t.beginHold(facts); err != nil {
			return 0, err
		}
	}
	oldLength := t.file.length()
	n, err := t.file.apply(c)
	if err != nil && n == 0 {
		return 0, err
	}
	// The draft must have no change that the volume would refuse at replay.
	c.data = c.data[:n]
	if err := t.hold.draft.add(c); err != nil {
		return 0, err
	}
	t.pending.note(h, c, oldLength)
	// SQLite opens the journal or the WAL before it writes anything beneath them.
	if !h.mayBeSQLite() || t.mode == unrecoveredMode && !t.connected(Journal) && !t.connected(WAL) {
		t.pending.noteRewrite(c)
	}
	if wal := t.sides[WAL]; wal != nil && (!h.mayBeSQLite() || wal.connections == 0) {
		wal.recovered = false
	}
	return n, err
}

// enterHeld holds back the open transaction, which may be half of one.
func (t *Tracker) enterHeld() error {
	return t.beginHold(holdFacts{doubtful: true, written: true, finished: t.pending.closedWith(lockFree)})
}

func (t *Tracker) lookInHeld() error {
	journal, journalErr := t.identify(Journal)
	wal, walErr := t.identify(WAL)
	facts := t.hold.holdFacts
	facts.builtOn = facts.builtOn || journal.valid || wal.valid
	return errors.Join(journalErr, walErr, t.hold.update(facts))
}

// reviewHeld is called when the last writer of doubtful content has closed it. That
// may have been SQLite, which has found its journal outside the mount.
func (t *Tracker) reviewHeld() error {
	if t.hold.builtOn {
		if !t.file.rolledBack(anyProgram) {
			return nil
		}
	} else if torn, err := t.mayBeTorn(); torn || err != nil {
		return err
	}
	return t.trustHeld()
}

// vouch takes an fsync for a program's word that the file is sound. SQLite's
// own is none, where it has only added a transaction to what it found.
func (t *Tracker) vouch(h *Handle) error {
	if t.mode != heldMode || t.opts.ReadOnly || t.hold.builtOn && h.mayBeSQLite() {
		return nil
	}
	return t.trustHeld()
}

// trustHeld commits what was held, as soon as no journal or WAL belongs to it.
func (t *Tracker) trustHeld() error {
	if err := t.hold.update(holdFacts{written: true}); err != nil {
		return err
	}
	t.mode = unrecoveredMode
	if err := t.noteContents(); err != nil {
		return err
	}
	return t.look(publishedOnly)
}

func (t *Tracker) errWithheld() error {
	if t.mode == heldMode {
		return fmt.Errorf("%w: it may have half a transaction", ErrWithheld)
	}
	return fmt.Errorf("%w: SQLite has yet to apply its journal or WAL", ErrWithheld)
}
