//go:build linux

package fusefs

import (
	"context"
	"time"

	"graft/fusefs/internal/tracker"
	"graft/internal/retry"
)

// The kernel sends a FLUSH at each close, and the program waits for the answer. It
// sends a RELEASE once the last descriptor and mapping are gone, but does that in
// the background, after close has returned.

// releaseTimeout bounds the wait for a RELEASE. If none follows a FLUSH in that
// time, the program closed only a duplicate descriptor.
const releaseTimeout = 300 * time.Millisecond

// noteWrite records a WRITE, and returns its handle, or nil for an unknown id.
// fromMapping says that the kernel is writing back a page of a shared mapping.
func (t *fileTable) noteWrite(id uint64, fromMapping bool) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.handles.get(id)
	if h != nil {
		h.wrote = true
		// The kernel writes a mapping back when it is unmapped, just before the RELEASE.
		h.expectsRelease = h.flushed && fromMapping
	}
	return h
}

// A closedFile is what was true of a handle when one of its descriptors was closed.
type closedFile struct {
	handle *handle
	// canWriteVolume says that it is a handle for writing the volume's file.
	canWriteVolume bool
	// mayBeSQLiteWriter says that it has written to that file, and was opened as
	// SQLite opens a database.
	mayBeSQLiteWriter bool
	// isSQLite says that it is a handle of one of SQLite's side files.
	isSQLite          bool
	mayUseExternalWAL bool
}

// noteFlush records a FLUSH. It reports whether the handle is known.
func (t *fileTable) noteFlush(id uint64) (closedFile, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.handles.get(id)
	if h == nil {
		return closedFile{}, false
	}
	h.flushed = true
	h.expectsRelease = true
	ofVolume := h.node == t.tree.file
	_, isSQLite := t.tree.sqliteKind(h.node)
	return closedFile{
		handle:            h,
		canWriteVolume:    ofVolume && h.canWrite(),
		mayBeSQLiteWriter: ofVolume && h.wrote && h.access == tracker.ReadWrite,
		isSQLite:          isSQLite,
		mayUseExternalWAL: t.mayUseExternalWALLocked(h),
	}, true
}

// noteRelease queues the tracker's event for a RELEASE, and is called before any
// later request is read. The program does not wait for its RELEASE, so its next
// request could otherwise reach the tracker first.
func (t *fileTable) noteRelease(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.handles.get(id)
	if h == nil || h.ofHelper {
		return
	}
	h.released = true
	if h.concernsTracker() {
		t.queue = append(t.queue, queuedEvent{handleReleased, h})
	}
}

// handleToRelease returns nil for an unknown id. It also reports whether the tracker
// must hear of the release before the handle is removed.
func (t *fileTable) handleToRelease(id uint64) (h *handle, concernsTracker bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h = t.handles.get(id)
	return h, h != nil && h.concernsTracker()
}

// removeHandle does nothing for an unknown id.
func (t *fileTable) removeHandle(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.handles.remove(id) {
		t.changed.Broadcast()
	}
}

// awaitReleases waits for the RELEASE of handles of the volume's file that seem
// closed. It waits only for those that matter: a release that would commit
// something, or that could end the patching of SQLite's header.
func (t *fileTable) awaitReleases() {
	t.mu.Lock()
	defer t.mu.Unlock()
	matters := func(h *handle) bool {
		return h.expectsRelease && h.node == t.tree.file && (t.content.headerPatched() || h.canWrite() && t.content.uncommitted())
	}
	if !t.handles.contains(matters) {
		return
	}
	timedOut := false // guarded by t.mu
	timer := time.AfterFunc(releaseTimeout, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		timedOut = true
		t.changed.Broadcast()
	})
	defer timer.Stop()
	for !timedOut && t.handles.contains(matters) {
		t.changed.Wait()
	}
	if timedOut {
		for h := range t.handles.all {
			h.expectsRelease = false
		}
	}
}

// waitBriefly calls done until it returns true, for as long as a RELEASE may take.
// It reports whether done returned true.
func waitBriefly(done func() bool) bool {
	const firstPause = 100 * time.Microsecond
	deadline := time.Now().Add(releaseTimeout)
	// Every commit with a rollback journal comes here, and nearly always succeeds at
	// once. The loop allocates, so the first attempt is made outside it.
	if done() {
		return true
	}
	time.Sleep(firstPause)
	for range retry.Attempts(context.Background(), retry.Backoff{First: 2 * firstPause, Max: releaseTimeout / 60}) {
		if done() {
			return true
		}
		if time.Now().After(deadline) {
			break
		}
	}
	return false
}
