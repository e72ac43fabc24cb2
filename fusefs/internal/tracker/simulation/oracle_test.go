package simulation

import (
	"bytes"
	"math"
	"slices"

	"graft/fusefs/internal/tracker"
)

// An auditKey has all that the twin's state depends on.
type auditKey struct {
	changes   int
	published int64
}

// audit adds the twin's state to the history, if it is a new one. A transaction
// that was committed makes a new one even if it changed no byte.
func (w *world) audit(committed bool) {
	if w.folder.apart || slices.ContainsFunc(w.processes, func(p *process) bool { return p.bare && p.writing }) {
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
	if old := h.current(); committed || now.print != old.print || !bytes.Equal(headerOf(now.database), headerOf(old.database)) {
		h.states = append(h.states, now)
		w.logf("  the twin is at state %d: %s", h.last(), now.answer)
	}
	if whole != now {
		mayCommit := w.remoteDurability || !w.indexInUse() || isHalfPublished(w.folder.readIndex())
		h.doubts = append(h.doubts, doubt{whole, h.last(), mayCommit})
		w.logf("  the twin has in doubt: %s", whole.answer)
		w.count("transactions in doubt")
	}
}

// publishedLength returns how much of the WAL its connections go by.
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
		// SQLite cuts the file after its commit point, but before COMMIT returns.
		// With its journal outside, the cut of a rollback looks like any program's.
		if w.exempt || (i > 0 || w.outside) && w.onlyCuts(c) {
			continue
		}
		print := w.fingerprint(database)
		from := h.reached + 1
		if h.astray {
			from = h.reached
		}
		if at := h.find(print, from); at >= 0 {
			// A transaction in doubt may have changed nothing that is compared.
			d := h.findDoubt(print, h.reached)
			h.astray = d != nil && d.mayCommit
			h.reached = at
			w.logf("  the volume commits state %d", at)
			continue
		}
		switch d := h.findDoubt(print, h.reached); {
		case d != nil && d.mayCommit:
			h.astray = true
			w.logf("  the volume commits what is in doubt")
		case d != nil:
			w.failf("the volume commits a transaction that SQLite has not published")
		case print == h.states[h.reached].print && w.awaitsRecovery && !bytes.Equal(headerOf(c.before), headerOf(c.after)):
			w.logf("  a journal that was copied in brings back the header that a pull had shown")
		case print == h.states[h.reached].print:
			w.failf("the volume makes a commit of nothing")
		case h.byPrint[print] != nil:
			w.failf("the volume goes back to %q", h.byPrint[print].answer)
		default:
			answer, err := w.auditor.inspect(database)
			w.failf("the volume commits what SQLite never did: %d bytes, which answer %q (%v)", len(database), answer, err)
		}
	}
}

func (w *world) onlyCuts(c commit) bool {
	return len(c.after) < len(c.before) && bytes.HasPrefix(c.before, c.after) && w.fingerprint(c.after) == w.fingerprint(c.before)
}

// checkDurable checks that no power cut can take back the twin's state.
func (w *world) checkDurable(replicated bool) {
	h := &w.history
	h.synced = h.last()
	w.count("durable commits")
	has := func(database []byte) bool {
		print := w.fingerprint(database)
		return print == h.current().print || h.findDoubt(print, h.synced) != nil
	}
	if !has(w.volume.log[0].recovered().data) {
		w.failf("SQLite was told that its commit is on the disk, and it is not")
	}
	if replicated && w.remoteDurability && !has(w.replicated) {
		w.failf("SQLite was told that the remote has its commit, and it has not")
	}
}

// checkAtRest checks, between two actions, that the volume has the twin's
// state, or a cause not to. It looks only if the tracker says that it needs to.
func (w *world) checkAtRest() {
	w.logf("rest")
	m := w.folder.mount
	if m.tracker.NeedsLooks() && !m.tracker.AwaitsWAL() {
		m.look()
	}
	m.settleUnpublished()
	w.checkCommits()
	h := &w.history
	print := w.fingerprint(w.volume.newest().data)
	d := h.findDoubt(print, h.last())
	switch cause, _ := m.tracker.Withheld(); {
	case cause != tracker.NoCause:
		w.count("rests at which the tracker held back")
		if !w.mayHoldBack(cause) {
			w.failf("the tracker is %v, for no cause", m.tracker.State())
		}
	case w.lacksEvidence():
	case print == h.current().print:
		h.reached = h.last()
		h.astray = false
		w.count("rests at which the volume was the twin")
	case d != nil && d.mayCommit && !m.tracker.HasUnpublished():
	default:
		w.failf("the volume is at state %d of %d, and the tracker is %v", h.find(print, 0), h.last(), m.tracker.State())
	}
}

func (w *world) mayHoldBack(cause tracker.Cause) bool {
	switch cause {
	case tracker.UnfinishedWrites:
		return w.outside && (w.lacksEvidence() || w.endsInGrowth)
	case tracker.FailedCommit:
		return w.hasWALWriter()
	default:
		return w.awaitsRecovery
	}
}

// lacksEvidence reports whether SQLite has done what the tracker cannot know to be finished.
func (w *world) lacksEvidence() bool {
	twin := w.folder.twin
	if w.outside && (twin[walName] != nil || isHot(twin[journalName])) {
		return true
	}
	return slices.ContainsFunc(w.processes, func(p *process) bool { return p.unsynced })
}

// adopt makes the twin a copy of the mount, where the two may differ. The
// mount's files must hold a state from that one on, and the later ones are lost.
func (w *world) adopt(from int) {
	h := &w.history
	files := w.folder.mount.shown()
	s := w.recoverState(files)
	at := h.last()
	for at >= from && h.states[at].print != s.print {
		at--
	}
	switch {
	case at >= from:
		h.states = h.states[:at+1]
		h.states[at] = s
		h.reached = min(h.reached, at)
	case h.findDoubt(s.print, from) != nil:
		h.states = append(h.states, s)
	default:
		w.failf("the mount has state %d, %q, and must have one from %d on", h.find(s.print, 0), s.answer, from)
	}
	w.logf("  the twin takes the mount's files, at state %d", h.last())
	w.folder.takeFiles(files, databaseName, journalName, walName)
}
