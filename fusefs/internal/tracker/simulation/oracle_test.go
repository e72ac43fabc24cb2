package simulation

import (
	"bytes"
	"math"
	"slices"

	"graft/fusefs/internal/tracker"
)

// An auditKey changes whenever the twin's state may have changed.
type auditKey struct {
	// changes counts the changes of the twin.
	changes   int
	published int64
}

// audit adds the twin's state to the history, if the state is new. A committed transaction
// makes a new state even if it changed no byte.
func (w *world) audit(committed bool) {
	if w.folder.diverged || slices.ContainsFunc(w.processes, func(p *process) bool { return p.unjournaled && p.writing }) {
		return
	}
	h := &w.history
	twin := w.folder.twin
	key := auditKey{w.folder.changes, w.publishedLength()}
	if key == w.audited {
		return
	}
	w.audited = key
	whole := w.recoverState(twin)
	now := whole
	if wal := twin[walName]; wal != nil && key.published < wal.Length() && mayHoldCommit(wal.data, key.published) {
		now = w.recoverState(plainFiles{databaseName: twin[databaseName], walName: {wal.data[:key.published]}})
	}
	if old := h.current(); committed || now.hash != old.hash || !bytes.Equal(headerOf(now.database), headerOf(old.database)) {
		h.states = append(h.states, now)
		w.logf("  the twin is at state %d: %s", h.last(), now.answer)
	}
	if whole != now {
		mayCommit := w.remoteDurability || !w.indexInUse() || isHalfPublished(w.folder.readIndex())
		h.inDoubt = append(h.inDoubt, inDoubtTxn{whole, h.last(), mayCommit})
		w.logf("  the twin has in doubt: %s", whole.answer)
		w.count("transactions in doubt")
	}
}

// publishedLength returns how many bytes of the WAL its connections can see.
func (w *world) publishedLength() int64 {
	wal := w.folder.twin[walName]
	if wal == nil || wal.Length() <= walHeaderSize {
		return math.MaxInt64
	}
	if w.indexInUse() {
		if length, valid := publishedLength(w.folder.readIndex(), wal.data); valid {
			return length
		}
		return math.MaxInt64
	}
	for _, p := range w.processes {
		if p.has(walName) {
			return p.unpublishedAt // its wal-index is in its own memory
		}
	}
	return math.MaxInt64
}

// checkCommits checks that each new commit of the volume is a later state of the twin.
func (w *world) checkCommits() {
	h := &w.history
	fresh := w.volume.fresh
	w.volume.fresh = nil
	for i, c := range fresh {
		w.count("commits")
		database := c.after
		// SQLite truncates the file after its commit point, but before COMMIT returns.
		// With the journal outside the mount, the truncation of a rollback looks like any
		// other program's.
		if w.anyCommitAllowed || (i > 0 || w.journalsOutside) && w.onlyTruncates(c) {
			continue
		}
		hash := w.fingerprint(database)
		from := h.reached + 1
		if h.offHistory {
			from = h.reached
		}
		if at := h.find(hash, from); at >= 0 {
			// A transaction in doubt may have changed nothing that is compared.
			d := h.findInDoubt(hash, h.reached)
			h.offHistory = d != nil && d.mayCommit
			h.reached = at
			w.logf("  the volume commits state %d", at)
			continue
		}
		switch d := h.findInDoubt(hash, h.reached); {
		case d != nil && d.mayCommit:
			h.offHistory = true
			w.logf("  the volume commits what is in doubt")
		case d != nil:
			w.failf("the volume commits a transaction that SQLite has not published")
		case hash == h.states[h.reached].hash && w.awaitsRecovery && !bytes.Equal(headerOf(c.before), headerOf(c.after)):
			w.logf("  a journal that was copied in brings back a patched header")
		case hash == h.states[h.reached].hash:
			w.failf("the volume makes a commit of nothing")
		case h.byHash[hash] != nil:
			w.failf("the volume goes back to %q", h.byHash[hash].answer)
		default:
			answer, err := w.auditor.inspect(database)
			w.failf("the volume commits what SQLite never did: %d bytes, which answer %q (%v)", len(database), answer, err)
		}
	}
}

func (w *world) onlyTruncates(c commit) bool {
	return len(c.after) < len(c.before) && bytes.HasPrefix(c.before, c.after) && w.fingerprint(c.after) == w.fingerprint(c.before)
}

// checkDurable checks that the twin's state would survive a power cut.
func (w *world) checkDurable(replicated bool) {
	h := &w.history
	h.synced = h.last()
	w.count("durable commits")
	has := func(database []byte) bool {
		hash := w.fingerprint(database)
		return hash == h.current().hash || h.findInDoubt(hash, h.synced) != nil
	}
	if !has(w.volume.log[0].recovered().data) {
		w.failf("SQLite was told that its commit is on the disk, and it is not")
	}
	if replicated && w.remoteDurability && !has(w.replicated) {
		w.failf("SQLite was told that the remote has its commit, and it has not")
	}
}

// checkWhenIdle checks, between two actions, that the volume has the twin's state, or a
// valid reason not to. It scans only if the tracker asks for scans.
func (w *world) checkWhenIdle() {
	w.logf("idle check")
	m := w.folder.mount
	if m.tracker.NeedsScans() && !m.tracker.AwaitsWAL() {
		m.scan()
	}
	m.decideUnpublished()
	w.checkCommits()
	h := &w.history
	hash := w.fingerprint(w.volume.newest().data)
	d := h.findInDoubt(hash, h.last())
	switch cause, _ := m.tracker.Withheld(); {
	case cause != tracker.NoCause:
		w.count("idle checks with withheld content")
		if !w.mayWithhold(cause) {
			w.failf("the tracker is %v, for no cause", m.tracker.State())
		}
	case w.lacksEvidence():
	case hash == h.current().hash:
		h.reached = h.last()
		h.offHistory = false
		w.count("idle checks at which the volume equalled the twin")
	case d != nil && d.mayCommit && !m.tracker.HasUnpublished():
	default:
		w.failf("the volume is at state %d of %d, and the tracker is %v", h.find(hash, 0), h.last(), m.tracker.State())
	}
}

func (w *world) mayWithhold(cause tracker.Cause) bool {
	switch cause {
	case tracker.UnfinishedWrites:
		return w.journalsOutside && (w.lacksEvidence() || w.endsInGrowth)
	case tracker.FailedCommit:
		return w.hasWALWriter()
	default:
		return w.awaitsRecovery
	}
}

// lacksEvidence reports whether SQLite has written something of which the tracker cannot
// know that it is finished.
func (w *world) lacksEvidence() bool {
	twin := w.folder.twin
	if w.journalsOutside && (twin[walName] != nil || isHot(twin[journalName])) {
		return true
	}
	return slices.ContainsFunc(w.processes, func(p *process) bool { return p.unsynced })
}

// resyncTwin copies the mount's files to the twin, after an event that may legitimately
// make them differ. The files must hold the state with index from, or a later state.
// States after the one they hold are dropped from the history.
func (w *world) resyncTwin(from int) {
	h := &w.history
	files := w.folder.mount.visibleFiles()
	s := w.recoverState(files)
	at := h.last()
	for at >= from && h.states[at].hash != s.hash {
		at--
	}
	switch {
	case at >= from:
		h.states = h.states[:at+1]
		h.states[at] = s
		h.reached = min(h.reached, at)
	case h.findInDoubt(s.hash, from) != nil:
		h.states = append(h.states, s)
	default:
		w.failf("the mount has state %d, %q, and must have one from %d on", h.find(s.hash, 0), s.answer, from)
	}
	w.logf("  the twin takes the mount's files, at state %d", h.last())
	w.folder.takeFiles(files, databaseName, journalName, walName)
}
