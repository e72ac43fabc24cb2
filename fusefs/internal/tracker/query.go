package tracker

// This file has the tracker's methods that answer a question and are not events.

// ReadAt reads the file as programs see it. It may run concurrently with events.
func (t *Tracker) ReadAt(p []byte, offset int64) (int, error) { return t.file.ReadAt(p, offset) }

// Length returns the file's length as programs see it. It may run concurrently
// with events.
func (t *Tracker) Length() int64 { return t.file.length() }

// MatchesVolume reports whether the file has the same holes and length as the
// volume. It may run concurrently with events.
func (t *Tracker) MatchesVolume() bool { return t.file.matchesVolume() }

// IsDatabase reports whether the file has SQLite's header. It may fetch the
// first page, and may run concurrently with events.
func (t *Tracker) IsDatabase() (bool, error) {
	_, ok, err := readHeader(t.opts.Volume)
	return ok, err
}

// SawDatabase reports whether the start of the file, when a program last read or
// wrote it, was SQLite's header. It may run concurrently with events.
func (t *Tracker) SawDatabase() bool { return t.file.isDatabase() }

// SawWALMode reports whether the header that a program last read or wrote was in
// WAL mode. It may run concurrently with events.
func (t *Tracker) SawWALMode() bool { return t.file.sawWALMode.Load() }

// JournaledWithoutHeader reports whether the file has had a valid journal or WAL while it had
// no SQLite header, as an encrypted database does.
func (t *Tracker) JournaledWithoutHeader() bool { return t.file.journaledWithoutHeader }

// HeaderPatched reports whether programs read a header that differs from the stored
// header. It may run concurrently with events.
func (t *Tracker) HeaderPatched() bool { return t.file.patch().changesHeader() }

// State returns the state after the last event.
func (t *Tracker) State() State { return t.machine.state() }

// NeedsScans reports whether SQLite could finish a transaction without causing an
// event, so that the mount must scan on a timer.
func (t *Tracker) NeedsScans() bool {
	if t.opts.ReadOnly {
		return false
	}
	return t.sides.connected(WAL) || t.machine.mode != plainMode && t.sides.connected(Journal)
}

// AwaitsWAL reports whether no scan can find a commit until the WAL is written again.
func (t *Tracker) AwaitsWAL() bool {
	if t.machine.mode == walMode {
		return t.wal.committer.idle()
	}
	if t.machine.mode != plainMode || t.sides.get(WAL) == nil {
		return false
	}
	id, err := t.sides.identify(WAL)
	return err == nil && !id.valid
}

// HasUnpublished reports whether the newest commit is a WAL transaction that the
// wal-index does not cover. Its writer is about to publish it, has failed, or is dead.
func (t *Tracker) HasUnpublished() bool {
	return t.machine.mode == walMode && t.wal.committer.committedUnpublished()
}

// JournalUnlinkDoubt reports what is still unknown about the writer, if the journal were
// unlinked now. With a doubt, the mount should wait briefly before it unlinks.
func (t *Tracker) JournalUnlinkDoubt() UnlinkDoubt {
	if t.machine.mode != journalMode {
		return NoDoubt
	}
	return t.journal.doubt()
}

// Withheld returns the reason why the volume differs from the file. The result
// writes is true if the volume lacks writes that a program relies on. It is false
// if the volume lacks only half of a transaction.
func (t *Tracker) Withheld() (cause Cause, writes bool) {
	facts := t.withheld.facts
	wal := t.sides.get(WAL)
	switch {
	case t.machine.mode == walMode && t.sides.connected(WAL) && t.wal.committer.newestMayBeRolledBack():
		return FailedCommit, false
	case !t.withheld.active():
		return NoCause, false
	case t.machine.mode == maybeTornMode:
		return UnfinishedWrites, facts.journaledSince || facts.writerUnlocked
	case wal != nil && wal.recordedID.valid:
		return UnappliedWAL, facts.written
	}
	return UnappliedJournal, facts.written
}
