//go:build linux

package fusefs

import (
	"time"

	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// Where only the volume's file is bound into a container, SQLite keeps its WAL
// beside that other path, and its transactions reach the mount only at
// checkpoints. Such a connection shows by the lock that it holds for life.

// probeGap is longer than a connection holds its lock before it opens the WAL.
const probeGap = 50 * time.Millisecond

// unseenWAL is guarded by the mount's mu.
type unseenWAL struct {
	// inUse is what the last probe found.
	inUse bool
	// left says that such a connection has gone without its closing checkpoint.
	left bool
	// walOpens counts the opens of the WAL that is in the mount.
	walOpens uint64
}

func (m *Mount) sawWAL() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unseen = unseenWAL{walOpens: m.unseen.walOpens + 1}
}

// lacksWALLocked reports whether the handle may be such a connection's.
func (m *Mount) lacksWALLocked(h *handle) bool {
	return !m.single && h.node == m.file && h.access == tracker.ReadWrite && !h.helper && !h.released &&
		h.walOpens == m.unseen.walOpens && m.tracker.SawWALMode()
}

// lockedWithoutWAL must be called with no lock held.
func (m *Mount) lockedWithoutWAL() bool {
	level := m.lockLevel()
	m.mu.Lock()
	defer m.mu.Unlock()
	wal := m.scratchNodeLocked(tracker.WAL)
	return level != sqlite.Unlocked && !m.anyHandleLocked(func(h *handle) bool { return h.node == wal })
}

// probeAtClose is called while a descriptor is being closed. A connection that
// closes in order has unlocked by then, and one that is killed has not.
func (m *Mount) probeAtClose(h *handle) {
	locked := m.lockedWithoutWAL()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.lacksWALLocked(h) && (locked || h.wrote) {
		m.unseen.left = locked
	}
}

// probeForWAL looks for such a connection that is open.
func (m *Mount) probeForWAL() {
	probe := func() bool {
		if !m.anyHandle(m.lacksWALLocked) {
			return false
		}
		m.visitMu.Lock()
		defer m.visitMu.Unlock()
		return !m.isEnded() && m.lockedWithoutWAL()
	}
	inUse := probe()
	if inUse {
		time.Sleep(probeGap)
		inUse = probe()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unseen.inUse = inUse
}
