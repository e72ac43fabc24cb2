//go:build linux

package fusefs

import "graft/fusefs/internal/fusedev"

// The gate keeps programs from opening the volume's file while its content changes
// and the kernel drops the old pages. Every call that closes the gate must be
// followed by one call of openGate.

func (t *fileTable) gateBlocksLocked(id uint64) bool {
	return t.gateClosers > 0 && t.tree.file.id == id && !t.ended
}

// closeGateIfIdle closes the gate if no program has any file open, and reports
// whether it did.
func (t *fileTable) closeGateIfIdle() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.handles.inUse() {
		return false
	}
	t.gateClosers++
	return true
}

// closeGateIfChanged calls change if no program has the volume's file open, and
// closes the gate in the same step if change returns true. It reports whether it
// closed the gate.
func (t *fileTable) closeGateIfChanged(change func() bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.handles.contains(func(h *handle) bool { return h.node == t.tree.file }) || !change() {
		return false
	}
	t.gateClosers++
	return true
}

// closeGateOnNewNode gives the volume's file a new node, and closes the gate in the
// same step. It returns the id of the old node, whose users get ESTALE from now on.
func (t *fileTable) closeGateOnNewNode() (oldID uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.gateClosers++
	return t.tree.renewFile().id
}

func (t *fileTable) openGate() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.gateClosers--
	t.changed.Broadcast()
}

// awaitGate waits while the gate blocks the node. That can take long, because a
// switch may wait for the remote. So it returns errKilled if the caller is killed.
func (t *fileTable) awaitGate(c fusedev.Caller, id uint64) error {
	t.mu.Lock()
	blocked := t.gateBlocksLocked(id)
	t.mu.Unlock()
	if !blocked {
		return nil
	}
	var killed bool // guarded by t.mu
	defer c.OnKill(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		killed = true
		t.changed.Broadcast()
	})()
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.gateBlocksLocked(id) && !killed {
		t.changed.Wait()
	}
	if killed {
		return errKilled
	}
	return nil
}
