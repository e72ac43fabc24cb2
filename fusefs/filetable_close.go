//go:build linux

package fusefs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// releaseLag bounds the wait for a RELEASE, which the kernel sends some time
// after close has returned. A FLUSH with none to follow came from a duplicate.
const releaseLag = 300 * time.Millisecond

// Flush is no commit point: every close of a duplicate sends it, in the middle of
// any transaction.
func (k *kernel) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	k.mu.Lock()
	h := k.handles[in.Fh]
	if h == nil {
		k.mu.Unlock()
		return fuse.OK
	}
	h.closed = true
	h.closing = true
	lacksWAL := k.lacksWALLocked(h)
	mayBeTorn := h.wrote && h.node == k.file && h.access == tracker.ReadWrite
	writesVolume := h.node == k.file && h.writes()
	_, copiesJournal := k.scratchOfLocked(h.node)
	k.mu.Unlock()
	if writesVolume && fusedev.DiesOfSignal(in.Pid) {
		k.writerKilled.Store(true)
	}
	if tracked := h.tracked.Load(); tracked != nil {
		tracked.Flush(tracker.Closer(in.LockOwner))
		copiesJournal = copiesJournal && !tracked.Connection()
		// The kernel takes a process's locks only after this request.
		if mayBeTorn && k.tracker.SawDatabase() && k.volume.Uncommitted() {
			tracked.FlushedWithLock(k.lockLevel() == sqlite.Exclusive)
		}
	}
	if lacksWAL {
		k.probeAtClose(h)
	}
	if copiesJournal { // once the copy has returned, it must outlast the daemon
		return k.status(k.withTracker(k.tracker.Look))
	}
	return fuse.OK
}

// noteRelease is called before any later request is read. Nobody waits for a
// RELEASE, so without this the tracker could hear of what its program did next first.
func (m *Mount) noteRelease(fh uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	h := m.handles[fh]
	if h == nil || h.helper {
		return
	}
	h.released = true
	if h.tracked.Load() == nil && h.node.role == sideRole {
		return
	}
	m.queueLocked(func() error {
		if tracked := h.tracked.Load(); tracked != nil {
			return m.tracker.Release(tracked)
		}
		return nil
	})
}

func (k *kernel) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	k.mu.Lock()
	h := k.handles[in.Fh]
	tracked := h != nil && !h.helper && (h.tracked.Load() != nil || h.node.role != sideRole)
	k.mu.Unlock()
	if h == nil {
		return
	}
	if tracked {
		// Whoever sees the handle gone also sees its commit.
		k.unpatchAfter(func() { k.dropHandle(in.Fh) })
	}
	k.dropHandle(in.Fh)
	if !h.helper && !k.busy() {
		k.volume.Nudge()
	}
}

// unpatchAfter shows the file as it is stored, if after the step nothing has it
// open. It cannot be opened until the kernel has dropped the pages that differ.
func (m *Mount) unpatchAfter(step func()) {
	gated := false
	_ = m.withTracker(func() error { // it fails only once the mount has ended
		step()
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.anyHandleLocked(func(h *handle) bool { return h.node == m.file }) {
			return nil
		}
		gated = m.tracker.Unpatch()
		if m.writerKilled.Swap(false) {
			m.outdateWithdrawnWriteLocked()
			gated = true
		}
		if gated {
			m.gates++
		}
		return nil
	})
	if gated {
		m.openGate()
	}
}

func (m *Mount) dropHandle(fh uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	h := m.handles[fh]
	if h == nil {
		return
	}
	delete(m.handles, fh)
	h.node.opens--
	if h.node.opens == 0 {
		m.closeNodeLocked(h.node)
	}
	m.changed.Broadcast()
}

// awaitReleases gives handles that seem closed the time to go, where that would
// commit something or show the header as it is stored.
func (m *Mount) awaitReleases() {
	m.mu.Lock()
	defer m.mu.Unlock()
	waitsFor := func(h *handle) bool {
		return h.closing && h.node == m.file && (m.tracker.Patched() || h.writes() && m.volume.Uncommitted())
	}
	if !m.anyHandleLocked(waitsFor) {
		return
	}
	expired := false
	timer := time.AfterFunc(releaseLag, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		expired = true
		m.changed.Broadcast()
	})
	defer timer.Stop()
	for !expired && m.anyHandleLocked(waitsFor) {
		m.changed.Wait()
	}
	for _, h := range m.handles {
		h.closing = h.closing && !expired
	}
}

// awaitBriefly waits, for as long as a RELEASE may take, until done reports true.
// It reports whether it did.
func awaitBriefly(done func() bool) bool {
	deadline := time.Now().Add(releaseLag)
	for pause := 100 * time.Microsecond; !done(); pause = min(2*pause, releaseLag/60) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
