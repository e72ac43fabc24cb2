package tracker

import (
	"fmt"

	"graft/fusefs/internal/sqlite"
)

// In the rollback modes a transaction is over when its journal is: unlinked,
// truncated, or with its header zeroed or written anew. The database's fsync
// comes before that, and only says that the commit is to be durable.
type journalTxn struct {
	journal identity
	// writer is the handle that has changed the database, if one has, and
	// writersJournal the one by which its connection has the journal open.
	writer, writersJournal *Handle
	// durable says that the writer has synced the database, and complete that it
	// has changed nothing since.
	durable, complete bool
	// locked says that SQLite's exclusive lock was found held at the unlink at hand.
	locked bool
	// failed says that a change of the database has failed.
	failed bool
	// passedOn says that a connection has closed or opened the journal since the
	// writer began, so that another may be about to roll it back.
	passedOn bool
	// reopened says that the writer has closed the journal and come back, as it does
	// to roll back after an error.
	reopened bool
	// abandoned says that the writer has left the transaction to a rollback.
	abandoned bool
	// spansDatabases says that the journal named a super-journal when a connection
	// found it hot, and that nothing was written back since.
	spansDatabases bool
	// afterPull says that the writer may have begun before the last pull, as
	// one that takes no locks can. outdated says that it did.
	afterPull, outdated bool
}

// closedByWriter reports whether the writer has closed the journal since its last change.
func (x *journalTxn) closedByWriter() bool { return x.writersJournal.closedApartFrom(x.writer) }

// mayBeDead reports whether the writer may have died before it was done. It must not be nil.
func (x *journalTxn) mayBeDead() bool {
	return x.writer.flushed.Load() && !x.locked && !x.closedByWriter()
}

func (x *journalTxn) admit(h, newestJournal *Handle) error {
	if x.outdated {
		return errOutdated
	}
	other := x.writer != nil && x.writer != h
	if !h.mayBeSQLite() || other && !x.passedOn && !x.writer.released {
		return fmt.Errorf("%w: a connection is in a transaction", ErrBusy)
	}
	if other {
		x.abandoned = x.abandoned || x.writer.released
		x.passedOn = false
	}
	again := x.writer == h && x.passedOn && x.closedByWriter()
	x.reopened = x.reopened || again
	if x.writer != h || again {
		x.writersJournal = newestJournal
	}
	x.writersJournal.closers.forget()
	x.writer = h
	x.complete = false
	x.locked = false
	x.spansDatabases = false
	return nil
}

// reopenJournal says that a connection opens the valid journal, as it does to roll
// back. That alone disowns no writer: the opener may only think that it is dead.
func (t *Tracker) reopenJournal() error {
	x := &t.txn
	x.passedOn = true
	if x.writer != nil && !x.writer.released {
		return nil
	}
	x.abandoned = true
	super, err := t.superJournal()
	x.spansDatabases = super != ""
	return err
}

func (x *journalTxn) noteSync(h *Handle) {
	if h == x.writer {
		x.durable = true
		x.complete = true
	}
}

var errOutdated = fmt.Errorf("%w by a pull during a transaction that took no locks", ErrStale)

// beginJournal enters journalMode if the journal is valid. The handle is about
// to change the database, or is nil.
func (t *Tracker) beginJournal(h *Handle) error {
	id, err := t.identify(Journal)
	if !id.valid {
		return err
	}
	if h != nil && !h.mayBeSQLite() {
		h = nil
	}
	if err := t.commitBeforeJournal(h); err != nil || t.mode != plainMode {
		return err
	}
	t.mode = journalMode
	t.txn = journalTxn{journal: id, afterPull: h != nil && h.pulls != t.pulls}
	t.effects.wake(Eventually)
	return nil
}

func (t *Tracker) lookAtJournal() error {
	id, err := t.identify(Journal)
	switch {
	case err != nil:
		return err
	case id != t.txn.journal:
		return t.endJournal(t.verdictOfConnection())
	case t.connected(Journal):
		return nil
	case t.txn.outdated:
		return t.voidJournal() // it has pages from before the pull
	}
	if copied, err := t.copiedIn(WAL); !copied || t.State() != Hot {
		return err
	}
	return t.enterUnrecovered()
}

func (t *Tracker) changeInJournal(h *Handle, c change) (int, error) {
	if t.txn.afterPull && !t.txn.abandoned && c.kind == writeChange && c.touchesHeader() {
		outdated, err := t.beganBeforePull()
		if err != nil {
			return 0, err
		}
		if outdated {
			// The rollback is refused too, which makes SQLite drop its cache.
			t.txn.outdated = true
			t.file.drop()
			return 0, errOutdated
		}
		t.txn.afterPull = false
		h.pulls = t.pulls
	}
	n, err := t.file.apply(c)
	t.txn.failed = t.txn.failed || err != nil
	if err == nil || c.kind != writeChange {
		return n, err
	}
	// A rollback must not need room on the disk, or a full one would stop all reads.
	if t.txn.abandoned {
		t.file.drop()
	}
	if c.isIn(t.file) {
		return len(c.data), nil
	}
	if !t.file.restores(c) {
		return n, err
	}
	t.file.drop()
	t.txn.abandoned = true
	if t.txn.reopened {
		return len(c.data), nil
	}
	return n, err // it may be a rollback to a savepoint, and the error makes SQLite undo all
}

// beganBeforePull compares the change counter that the writer read, which is in
// its journal, with the one that the file shows. Each pull raises the latter.
func (t *Tracker) beganBeforePull() (bool, error) {
	read, found, err := sqlite.JournaledHeader(t.sides[Journal].file)
	if !found {
		return false, err
	}
	shown, ok, err := readHeader(t.file)
	return err == nil && (!ok || read.Number(sqlite.CounterAt) != shown.Number(sqlite.CounterAt)), err
}

// endJournalNow is for a journal that is still valid. If the commit cannot be
// made, it stays so, and SQLite rolls the transaction back.
func (t *Tracker) endJournalNow(v verdict) error {
	err := t.endJournal(v)
	if err != nil && t.mode == journalMode {
		t.file.drop()
		t.txn.abandoned = true
		t.txn.complete = false
	}
	return err
}

func (t *Tracker) endJournal(v verdict) error {
	x := t.txn
	switch v {
	case commit:
		if err := t.file.commitDatabase(); err != nil {
			return err
		}
		t.owed = t.owed || x.durable
		t.lastWriter = x.writer
		t.lastJournal = x.writersJournal
	case rolledBack:
		t.file.dropKeepingLength()
	case holdBack:
		t.pending = pendingWrites{authors: []*Handle{x.writer}, bySQLite: true}
	case refuse: // the database has lost its name, and its journal goes with it
		x.writer.fenced = true
		t.file.drop()
	case abandon:
		t.file.drop()
	}
	if v == holdBack {
		if err := t.enterHeld(); err != nil {
			return err
		}
		t.pending.authors = nil // the release of a dead writer's handle proves nothing
	} else {
		t.mode = plainMode
	}
	t.txn = journalTxn{}
	t.sides[Journal].synced = false
	return nil
}

// voidJournal drops the transaction, and leaves nothing to roll back.
func (t *Tracker) voidJournal() error {
	if err := t.empty(Journal); err != nil {
		return err
	}
	return t.endJournal(abandon)
}

// SuperJournal returns the path of the super-journal that a hot journal names, if
// its writer had written and synced all, or "". The transaction spanned several
// databases, and has passed its commit point if that file is gone.
func (t *Tracker) SuperJournal() (string, error) {
	if err := t.look(publishedOnly); err != nil || t.State() != Hot || !t.txn.complete {
		return "", err
	}
	return t.superJournal()
}

func (t *Tracker) superJournal() (string, error) {
	f := t.sides[Journal].file
	size, err := f.Size()
	if err != nil {
		return "", err
	}
	return sqlite.SuperJournal(f, size)
}

// SuperJournalGone commits the hot journal's transaction, if it still names that file.
func (t *Tracker) SuperJournalGone(path string) error {
	if named, err := t.SuperJournal(); named == "" || named != path {
		return err
	}
	if err := t.endJournal(commit); err != nil {
		return err
	}
	return t.empty(Journal)
}
