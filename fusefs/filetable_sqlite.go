//go:build linux

package fusefs

import (
	"graft/fusefs/internal/inotify"
	"graft/fusefs/internal/tracker"
)

// sqliteNodeID returns the node id of one of SQLite's side files, or zero if the
// kernel does not know the file. It also reports whether the node uses passthrough.
func (t *fileTable) sqliteNodeID(kind tracker.Kind) (id uint64, passthrough bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.tree.sqliteNode(kind)
	if n == nil {
		return 0, false
	}
	return n.id, n.backing != 0
}

// usesPassthrough reports whether newly opened side files of SQLite will use it.
func (t *fileTable) usesPassthrough() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handles.passthrough
}

// hasConnectionOn reports whether a program has one of SQLite's side files open in
// the way that SQLite opens it.
func (t *fileTable) hasConnectionOn(kind tracker.Kind) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.tree.sqliteNode(kind)
	return t.handles.contains(func(h *handle) bool { return h.node == n && !h.released && h.access == tracker.ReadWrite })
}

// kernelKnowsFileName reports whether the kernel can resolve the path of the volume's
// file without a LOOKUP. It keeps the name of a file that is open.
func (t *fileTable) kernelKnowsFileName() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	hasName := t.layout.singleFile || t.tree.file.parent != nil
	return hasName && t.handles.contains(func(h *handle) bool { return h.node == t.tree.file && !h.released })
}

// onNextWALWrite has callback run after the next write to the WAL, even one made by
// passthrough. It reports false if the WAL is not open, or cannot be watched.
func (t *fileTable) onNextWALWrite(callback func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.tree.sqliteNode(tracker.WAL)
	return n != nil && n.fd != nil && inotify.OnNextWrite(n.fd, callback)
}
