//go:build linux

package fusefs

import (
	"time"

	"graft/internal/sqlite"
)

// Where only the volume's file is bound into a container, SQLite keeps its WAL
// beside that other path, and its transactions reach the mount only at
// checkpoints. Such a connection shows by the lock that it holds for life.

const (
	// probeAfter is how long after an open the mount looks for that by itself.
	probeAfter = time.Second
	// probeGap is longer than a connection holds its lock before it opens the WAL.
	probeGap = 50 * time.Millisecond
	// closeGap is longer than a closing connection takes after its checkpoint.
	closeGap = time.Second
)

// unseenWAL is guarded by the mount's mu.
type unseenWAL struct {
	// inUse is what the last probe found. used says that one has found such a
	// WAL, which may still have transactions.
	inUse, used bool
	walOpens    uint64
	planned     bool
}

func (m *Mount) sawWAL() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unseen.walOpens++
	m.unseen.inUse = false
	m.unseen.used = false
}

// noteCloseLocked takes a close that follows a write for that of the last
// connection, which has checkpointed.
func (m *Mount) noteCloseLocked() {
	if m.unseen.used && time.Since(m.memo.Changed) < closeGap {
		m.unseen.used = false
	}
}

func (m *Mount) planProbeLocked() {
	if m.unseen.planned || m.single || m.opts.ReadOnly {
		return
	}
	m.unseen.planned = true
	time.AfterFunc(probeAfter, func() {
		m.mu.Lock()
		m.unseen.planned = false
		m.mu.Unlock()
		m.probeForWAL()
	})
}

// probeForWAL must be called with no lock held.
func (m *Mount) probeForWAL() {
	m.mu.Lock()
	walOpens := m.unseen.walOpens
	m.mu.Unlock()
	inUse := m.lockedWithoutWAL()
	if inUse {
		time.Sleep(probeGap)
		inUse = m.lockedWithoutWAL()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if walOpens == m.unseen.walOpens {
		m.unseen.inUse = inUse
		m.unseen.used = m.unseen.used || inUse
	}
}

func (m *Mount) lockedWithoutWAL() bool {
	lacks := false
	_ = m.withTracker(func() error {
		lacks = m.tracker.LacksWAL()
		return nil
	})
	if !lacks || m.single || m.opts.ReadOnly {
		return false
	}
	m.visitMu.Lock()
	defer m.visitMu.Unlock()
	level := sqlite.Unlocked
	_ = m.help(func(h *helper) (err error) { // only a warning depends on it
		if !m.isEnded() {
			level, err = h.lockLevel(m.File())
		}
		return err
	})
	return level != sqlite.Unlocked
}
