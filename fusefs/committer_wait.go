//go:build linux

package fusefs

import (
	"slices"
	"syscall"

	"graft/fusefs/internal/fusedev"
)

// A caller that is killed is let go while it waits for the remote. That is never
// in the middle of one of the tracker's events: a request does its waiting before
// its event, or after it. So it takes effect whole or not at all.

// errKilled is an answer that no program sees.
const errKilled = syscall.EINTR

// awaitTurn waits for what an event would: for the pages in which its change
// begins or ends, and for an event that is under way. If the caller is killed
// meanwhile, dismiss answers it, and the event must not run.
func (m *Mount) awaitTurn(c fusedev.Caller, dismiss func(), edges ...int64) error {
	stop := c.OnKill(dismiss)
	for _, edge := range edges {
		if m.volume.FetchAround(edge) != nil {
			break // the event fails at once, if it needs the page
		}
	}
	m.txMu.Lock()
	m.txMu.Unlock() //nolint:staticcheck // only the wait is wanted
	if stop() {
		return errKilled
	}
	return nil
}

// awaitGate waits while the node is the volume's file and cannot be opened. That
// lasts as long as a switch, which may wait for the remote.
func (m *Mount) awaitGate(c fusedev.Caller, id uint64) error {
	closedLocked := func() bool { return m.gates > 0 && m.file.id == id && !m.ended }
	m.mu.Lock()
	closed := closedLocked()
	m.mu.Unlock()
	if !closed {
		return nil
	}
	var killed bool // guarded by mu
	defer c.OnKill(func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		killed = true
		m.changed.Broadcast()
	})()
	m.mu.Lock()
	defer m.mu.Unlock()
	for closedLocked() && !killed {
		m.changed.Wait()
	}
	if killed {
		return errKilled
	}
	return nil
}

// cuts returns the offsets that lie within the file.
func (m *Mount) cuts(offsets ...int64) []int64 {
	length := m.tracker.Length()
	return slices.DeleteFunc(offsets, func(offset int64) bool { return offset >= length })
}

// awaitRemote is the part of a durable commit point that --durability remote adds.
// The push goes on without a caller that is killed.
func (m *Mount) awaitRemote(c fusedev.Caller) error {
	if !m.opts.RemoteDurability {
		return nil
	}
	outcome := make(chan error, 2)
	defer c.OnKill(func() { outcome <- errKilled })()
	go func() { outcome <- m.volume.AwaitPush() }()
	return <-outcome
}
