package tracker

import (
	"fmt"

	"graft/internal/sqlite"
)

// In the rollback modes a transaction is over when its journal is: unlinked,
// truncated, or with its header zeroed or written anew. The database's fsync
// comes before that, and only says that the commit is to be durable.
type journalTxn struct {
	journal identity
	// writer is the handle that has changed the database, if one has.
	writer *Handle
	// durable says that the writer has synced the database, and complete that it
	// has changed nothing since.
	durable, complete bool
	// closed says that a connection has closed the journal since the writer began.
	closed bool
	// abandoned says that a connection has found the journal hot. Whatever it
	// writes is a rollback.
	abandoned bool
	// afterPull says that the writer may have begun before the last pull, as
	// one that takes no locks can. outdated says that it did.
	afterPull, outdated bool
}

// reopened says that a connection has opened the valid journal, as it does to
// roll back. Others may have the file open only because they inherited it.
func (x *journalTxn) reopened(wasClosed bool) {
	x.writer = nil
	x.complete = false
	x.closed = false
	x.abandoned = x.abandoned || wasClosed
}

func (x *journalTxn) admit(h *Handle) error {
	if x.writer != nil && x.writer != h && h.mayBeSQLite() && (x.closed || x.writer.released) {
		x.reopened(false) // by a connection that keeps its journal open
	}
	switch {
	case x.outdated:
		return errOutdated
	case !h.mayBeSQLite() || x.writer != nil && x.writer != h:
		return fmt.Errorf("%w: a connection is in a transaction", ErrBusy)
	}
	x.writer = h
	x.complete = false
	return nil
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
	return t.file.apply(c)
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

// A verdict is what becomes of a transaction whose journal ends.
type verdict int

const (
	// commit makes it a commit.
	commit verdict = iota
	// rolledBack drops it. The file is as it was, but for free pages and its length.
	rolledBack
	// abandon drops it, and with it what its dead writer has left in the file.
	abandon
	// leavePending leaves it to its writer's next fsync, journal or close.
	leavePending
	// holdBack keeps it in the file and out of the volume.
	holdBack
	// refuse says that the journal must not end.
	refuse
)

// verdictOfConnection is for a journal that SQLite has ended. It ends a rollback
// as it ends a commit, but that must make no commit here: it could conflict, and
// free pages, which no journal restores, would carry a part of the transaction
// to other clients.
func (t *Tracker) verdictOfConnection() verdict {
	x := &t.txn
	switch {
	case x.outdated:
		return abandon
	case x.abandoned || t.file.rolledBack(true):
		return rolledBack
	case x.afterPull:
		// The first commit after a pull writes the header, and this one has not.
		return abandon
	}
	return commit
}

// verdictAtUnlink is for a journal that anyone may be unlinking. SQLite closes
// the journal first, and keeps the database open.
func (t *Tracker) verdictAtUnlink() verdict {
	x := &t.txn
	if x.writer == nil || x.writer.released {
		return abandon
	}
	if v := t.verdictOfConnection(); v == rolledBack || x.complete {
		return v
	} else if v == abandon && !t.connected(Journal) {
		return v
	}
	// Nothing was synced, and a child process may have inherited the files.
	committing := t.file.counterChanged()
	switch {
	case t.connected(Journal) && committing:
		return leavePending
	case t.connected(Journal):
		return refuse
	case x.writer.flushed.Load() && !committing:
		return holdBack
	}
	return commit
}

// InDoubt reports whether the verdict on an unlink of the journal would gain
// from waiting for handles that may be about to be released.
func (t *Tracker) InDoubt() bool {
	x := &t.txn
	if t.mode != journalMode || x.writer == nil || x.writer.released || x.abandoned {
		return false
	}
	return !x.complete && (t.connected(Journal) || x.writer.flushed.Load())
}

// endJournalNow is for a journal that is still valid. If the commit cannot be
// made, it stays so, and SQLite rolls the transaction back.
func (t *Tracker) endJournalNow(v verdict) error {
	err := t.endJournal(v)
	if err != nil && t.mode == journalMode {
		t.file.drop()
		t.txn.abandoned = true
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
	case rolledBack:
		t.file.dropKeepingLength()
	case leavePending, holdBack:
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
	} else {
		t.mode = plainMode
	}
	t.txn = journalTxn{}
	return nil
}

// voidJournal drops the transaction, and leaves nothing to roll back.
func (t *Tracker) voidJournal() error {
	if err := t.empty(Journal); err != nil {
		return err
	}
	return t.endJournal(abandon)
}

// SuperJournal returns the path of the super-journal that a hot journal names,
// or "". The transaction spanned several databases, and has passed its commit
// point if that file is gone.
func (t *Tracker) SuperJournal() (string, error) {
	if err := t.look(publishedOnly); err != nil || t.State() != Hot || t.txn.abandoned {
		return "", err
	}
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
