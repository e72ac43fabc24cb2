package tracker

import "fmt"

// A mode says which part owns the volume's open transaction. It is a State without
// the distinctions that depend on which handles are open.
type mode int

const (
	plainMode       mode = iota // pendingCommit
	journalMode                 // rollbackJournal; the state is Journaling or HotJournal
	walMode                     // walState; the state is ActiveWAL or OrphanedWAL
	unrecoveredMode             // withheldContent
	maybeTornMode               // withheldContent
)

// A stateMachine makes the transitions between modes. A transition usually
// involves several parts, and the machine orders their steps so that a crash or
// an error after any step loses nothing that was acknowledged.
//
// Between events, these hold:
//   - wal is active exactly in walMode.
//   - withheld is active in unrecoveredMode and maybeTornMode. In another mode it is
//     active only while pendingCleanup is set.
//   - sides.syncAfterEmptying is true exactly while withheld is active.
type stateMachine struct {
	parts

	// Only the machine's own methods change the fields below.

	mode mode
	// databaseUnlinked is true while the database has no name.
	databaseUnlinked bool
	// durabilityDue is true if a commit must be made durable, and no event has
	// returned an Ack for it yet.
	durabilityDue bool
	// pendingCleanup, if not nil, removes the side files of content that a pull or a
	// replacement has superseded. Every scan calls it first, until it succeeds.
	pendingCleanup func() error
}

func newStateMachine(opts Options) *stateMachine {
	m := &stateMachine{parts: parts{opts: opts, effects: new(Effects), handles: newHandleSet()}}
	m.file = newDatabaseFile(opts.Volume, m.effects)
	m.sides = &sideFiles{journals: opts.Journals, effects: m.effects, onValidHeader: m.noteValidJournal}
	m.pending = &pendingCommit{file: m.file, handles: m.handles, hotJournalOutside: opts.HotJournalOutside}
	m.journal = &rollbackJournal{file: m.file, sides: m.sides, handles: m.handles}
	m.wal = &walState{opts: opts, effects: m.effects, file: m.file, sides: m.sides}
	m.withheld = &withheldContent{volume: opts.Volume, store: opts.Store}
	return m
}

// recoverLastMount deals with the draft and the side files of the previous mount.
func (m *stateMachine) recoverLastMount() error {
	if err := m.withheld.resume(); err != nil {
		return err
	}
	var err error
	if m.withheld.active() {
		m.pending.writes = writeSummary{bySQLite: m.withheld.facts.maybeTorn}
		m.setWithholdingMode()
		err = removeIfExists(m.opts.Journals, WALIndex)
	} else {
		err = clearJournals(m.opts)
	}
	if err != nil {
		return err
	}
	if err := m.sides.watchExisting(m.withheld.facts.own); err != nil {
		return err
	}
	// No program has read the header yet, so its absence has meant nothing so far.
	m.file.journaledWithoutHeader = false
	return m.scanJournals(publishedOnly)
}

func (m *stateMachine) closeFiles() {
	m.stopWAL()
	m.withheld.close()
	m.wal.closeOverlayFile()
	for _, kind := range SideKinds {
		m.sides.forget(kind)
	}
}

func (m *stateMachine) state() State {
	switch m.mode {
	case journalMode:
		if m.sides.connected(Journal) || m.journal.txn.writer.seemsAlive() {
			return Journaling
		}
		return HotJournal
	case walMode:
		if m.sides.connected(WAL) {
			return ActiveWAL
		}
		return OrphanedWAL
	case unrecoveredMode:
		return Unrecovered
	case maybeTornMode:
		return MaybeTorn
	default:
		return Plain
	}
}

// A scanDepth says what a scan does with a WAL transaction that is not published.
type scanDepth int

const (
	// publishedOnly takes only the transactions that connections can see.
	publishedOnly scanDepth = iota
	// includeSyncing also takes the transaction whose writer is waiting in fsync.
	includeSyncing
	// dropUnpublished drops an unpublished transaction, because its writer is gone.
	dropUnpublished
)

// scanJournals reads the side files, and makes transitions until the mode matches
// what the files hold.
func (m *stateMachine) scanJournals(depth scanDepth) error {
	m.handles.justOpened = nil
	if m.opts.ReadOnly {
		return m.recordOwnSideFiles() // a journal can be copied into a read-only mount too
	}
	if m.pendingCleanup != nil {
		if err := m.pendingCleanup(); err != nil {
			return err
		}
	}
	for {
		before := m.mode
		var err error
		switch m.mode {
		case plainMode:
			err = m.scanInPlainMode()
		case journalMode:
			err = m.scanInJournalMode()
		case walMode:
			err = m.scanInWALMode(depth)
		case unrecoveredMode:
			err = m.scanInUnrecoveredMode()
		case maybeTornMode:
			err = m.scanInMaybeTornMode()
		}
		if err != nil {
			return err
		}
		if m.mode == before {
			return m.recordOwnSideFiles()
		}
	}
}

func (m *stateMachine) noteValidJournal() {
	if m.mode == plainMode {
		m.file.noteValidJournal()
	}
}

// takeDueAck makes the current event wait for a commit that must be durable, if
// there is one.
func (m *stateMachine) takeDueAck() Ack {
	if !m.durabilityDue {
		return Done
	}
	m.durabilityDue = false
	return Replicate
}

// admitChange refuses a change of the database, or makes the transition that must
// precede it. The caller has ruled out that the change is part of a WAL checkpoint.
func (m *stateMachine) admitChange(h *Handle, c change) error {
	if m.mode == plainMode {
		if err := m.beginJournalIfValid(h); err != nil {
			return err
		}
	}
	switch {
	case m.mode == journalMode && m.sides.connected(Journal):
		return m.journal.txn.admitWriter(h, m.sides.get(Journal).newestConnection)
	case m.mode == journalMode && !c.empties():
		// Committing this change would also commit the dead writer's half transaction.
		return fmt.Errorf("%w: a killed writer has left its journal; open the database with SQLite, or delete the journal", ErrBusy)
	case m.mode == walMode && (m.sides.connected(WAL) || !c.empties()):
		if err := m.admitChangeUnderWAL(h, c); err != nil {
			return err
		}
	}
	// SQLite empties a database only to roll back its first transaction. Any other
	// truncation to zero begins a replacement of the file.
	if c.empties() && (!h.mayBeSQLite() || !m.sides.connected(Journal)) {
		return m.prepareEmptying()
	}
	return nil
}

// admitForeignWriter is called before a program other than SQLite writes to a side file.
func (m *stateMachine) admitForeignWriter(kind Kind) error {
	if kind == WALIndex || m.opts.ReadOnly {
		return nil
	}
	if err := m.scanJournals(publishedOnly); err != nil {
		return err
	}
	var err error
	switch {
	case kind == Journal && m.mode == journalMode && m.sides.connected(Journal):
		return errJournalInUse
	case kind == Journal && m.mode == journalMode:
		err = m.enterUnrecovered()
	case kind == WAL && m.mode == walMode:
		err = m.admitForeignChangeUnderWAL()
	}
	if err != nil {
		return err
	}
	side := m.sides.get(kind)
	side.foreign = true
	side.recovered = false
	return nil
}

// loseName is called before a file is unlinked or renamed over. If the file is the
// journal or the WAL that is in effect, its mode ends.
func (m *stateMachine) loseName(kind Kind) error {
	switch {
	case kind == Database:
		m.databaseUnlinked = true
	case kind == WALIndex:
		m.wal.noteIndexUnlinked()
	case kind == Journal && m.mode == journalMode:
		return m.endJournalOrAbort(m.journal.outcomeAtUnlink())
	case kind == WAL && m.mode == walMode:
		return m.endWAL()
	}
	return nil
}
