package tracker

import "errors"

// parts are what a Tracker and its state machine both work on. They are set once.
type parts struct {
	opts    Options
	effects *Effects

	file     *databaseFile
	handles  *handleSet
	sides    *sideFiles
	pending  *pendingCommit
	journal  *rollbackJournal
	wal      *walState
	withheld *withheldContent
}

// A Tracker receives the events of one mount of a volume. It has no state of its
// own: it passes each event to the part that the event concerns, and to the
// state machine if the event can change the mode.
type Tracker struct {
	parts
	machine *stateMachine
}

// New returns a tracker that continues where the volume's last mount stopped.
// If that mount withheld content, New restores the content from the draft.
// Otherwise it commits the transactions that are still in that mount's WAL.
func New(opts Options) (*Tracker, error) {
	m := newStateMachine(opts)
	if err := m.recoverLastMount(); err != nil {
		m.file.rollback()
		m.closeFiles()
		return nil, err
	}
	return &Tracker{parts: m.parts, machine: m}, nil
}

// Scan scans the side files, and commits the transactions that programs have
// finished since the last event.
func (t *Tracker) Scan() error {
	if err := t.machine.scanJournals(publishedOnly); err != nil {
		return err
	}
	if t.machine.mode == plainMode && !t.handles.hasWriter() {
		return t.machine.commitUnsynced()
	}
	if t.machine.mode == maybeTornMode && t.pending.writes.emptied && !t.handles.hasWriter() {
		// A replaced file is withheld if a hot journal lies outside the mount, and
		// that journal may be gone by now.
		return t.machine.recheckTorn()
	}
	return nil
}

// Pull switches the volume to the remote's content, between two transactions. It
// fails with ErrBusy if a transaction is open, and with ErrWithheld if content
// is withheld.
func (t *Tracker) Pull(s PullOptions) error { return t.machine.pull(s) }

// PrefetchForPull reads the pages that Pull will need, so that Pull does not wait
// for the network while SQLite's locks are held. It may run concurrently with events.
func (t *Tracker) PrefetchForPull() { t.file.snapshotHeader() }

// RemoveHeaderPatch removes the header patch that a pull has installed. Call it only while
// nothing has the database open. It reports whether this changes what programs
// read from the first page.
func (t *Tracker) RemoveHeaderPatch() bool { return t.file.removePatch() }

// Replace puts another file in the database's place. If fill is not nil, the new
// content becomes one durable commit, as a rename needs. If fill is nil, the new
// file is empty, and it commits later, as a truncated file does.
//
// The open handles stay with the old file. Before anything changes, retire
// receives a view of that file's last commit. If Replace fails, the database is
// unchanged.
func (t *Tracker) Replace(retire func(View), fill FillFunc) error {
	return t.machine.replace(retire, fill)
}

// TakeEffects returns the effects of all events since its last call.
func (t *Tracker) TakeEffects() Effects {
	effects := *t.effects
	*t.effects = Effects{}
	return effects
}

// Close commits the finished transactions and removes SQLite's side files. If
// content is withheld, the draft and the side files stay for the next mount.
func (t *Tracker) Close() error {
	err := t.machine.scanJournals(publishedOnly)
	if err == nil && t.machine.mode == plainMode {
		err = t.machine.commitUnsynced()
	}
	withholding := t.withheld.active()
	if withholding {
		err = errors.Join(err, t.withheld.sync())
	}
	t.file.rollback()
	err = errors.Join(err, t.opts.Volume.Decide(true))
	t.machine.closeFiles()
	if !withholding {
		err = errors.Join(err, clearJournals(t.opts))
	}
	return errors.Join(err, t.opts.Volume.Persist())
}
