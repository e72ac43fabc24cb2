//go:build linux

package fusefs

import "graft/fusefs/internal/tracker"

// If only the volume's file is bind-mounted into a container, SQLite creates its WAL
// beside that other path, outside the mount. Such an external WAL's transactions
// reach the volume only at WAL checkpoints, and the status must say so.
//
// A connection in WAL mode holds a lock on the database for as long as it is open.
// So if the database is locked while nobody has the mount's own WAL open, an
// external WAL is in use. The lockProbe looks for that.

// externalWAL is what is known about external WALs. The file table's mutex guards it.
type externalWAL struct {
	// inUse says that the last probe found a connection with an external WAL.
	inUse bool
	// abandoned says that such a connection has died without its final WAL checkpoint.
	abandoned bool
	// walOpens counts how often SQLite has opened the mount's own WAL. A handle of the
	// database is a suspect only until this number changes.
	walOpens uint64
}

// noteWALOpened records that SQLite has opened the mount's own WAL, which clears all suspicion.
func (t *fileTable) noteWALOpened() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.externalWAL = externalWAL{walOpens: t.externalWAL.walOpens + 1}
}

// mayUseExternalWALLocked reports whether the handle may belong to a connection with
// an external WAL.
func (t *fileTable) mayUseExternalWALLocked(h *handle) bool {
	return !t.layout.singleFile && h.node == t.tree.file && h.access == tracker.ReadWrite && !h.ofHelper && !h.released &&
		h.walOpens == t.externalWAL.walOpens && t.content.inWALMode()
}

// suspectsExternalWAL reports whether any handle may belong to such a connection.
func (t *fileTable) suspectsExternalWAL() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handles.contains(t.mayUseExternalWALLocked)
}

// isWALOpen reports whether a program has the mount's own WAL open.
func (t *fileTable) isWALOpen() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	wal := t.tree.sqliteNode(tracker.WAL)
	return t.handles.contains(func(h *handle) bool { return h.node == wal })
}

// noteSuspectClosed records whether the database was still locked when a suspect
// handle was closed. A connection that closes in order has unlocked by then, and one
// that is killed has not. An orderly close clears an earlier finding only if the
// connection wrote to the database, as a WAL checkpoint does.
func (t *fileTable) noteSuspectClosed(h *handle, locked bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.mayUseExternalWALLocked(h) && (locked || h.wrote) {
		t.externalWAL.abandoned = locked
	}
}

func (t *fileTable) setExternalWALInUse(inUse bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.externalWAL.inUse = inUse
}

// withExternalWAL tells use whether an external WAL may hold transactions that the
// volume lacks. The answer cannot change while use runs, and use must not block.
func (t *fileTable) withExternalWAL(use func(hasExternalWAL bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	use(t.externalWAL.inUse || t.externalWAL.abandoned)
}
