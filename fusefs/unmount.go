//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"time"

	"graft/fusefs/internal/fusedev"
)

// Unmount commits and ends the mount. It returns a name for the programs that
// it cut off, if any. They get errors from then on.
func (m *Mount) Unmount(how Ending) (cutOff string, err error) {
	select {
	case <-m.done:
		return "", m.endErr
	default:
	}
	force := how == LeaveDead || how == Detach
	if force && m.busy() {
		// What was stored through a mapping is still in the kernel.
		if err := m.help(func(h *helper) error { return h.flush(m.File()) }); err != nil {
			m.log.Warn("cannot flush mappings", "err", err)
		}
	}
	if err := m.look(); err != nil && how == IfUnused && m.volume.Uncommitted() {
		return "", fmt.Errorf("cannot commit: %w; --force gives up what is uncommitted", err)
	}
	if !force {
		m.visitMu.Lock()
		defer m.visitMu.Unlock()
	}
	awaitBriefly(func() bool { return !m.busy() }) // a program may have just exited
	cutOff, err = m.detach(how)
	if errors.Is(err, fusedev.ErrBusy) {
		return "", fmt.Errorf("%s is in use by %s; close it, or run `graft unmount --force`", m.opts.Path, describe(append(m.openers(), usersOf(m.opts.Path)...)))
	}
	if err != nil {
		return "", err
	}
	m.end()
	return cutOff, m.endErr
}

// detach counts the open files itself. The kernel lets a mount go while a copy
// of it in another namespace is in use.
func (m *Mount) detach(how Ending) (cutOff string, err error) {
	m.switchMu.Lock()
	defer m.switchMu.Unlock()
	switch {
	case m.closeGateIfIdle():
		defer m.openGate()
	case how == IfUnused || how == IfClosed:
		return "", fusedev.ErrBusy
	default:
		cutOff = describe(m.openers())
	}
	force := how != IfUnused
	if force {
		m.refuseRequests()
	}
	if how == LeaveDead && cutOff != "" {
		return cutOff, nil
	}
	err = detach(m.opts.Path, force)
	// A process that was killed a moment ago may still be closing its files.
	for try := 0; errors.Is(err, fusedev.ErrBusy) && try < 10; try++ {
		time.Sleep(20 * time.Millisecond)
		err = detach(m.opts.Path, force)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.refusing = err == nil // also what waits at the gate
	return cutOff, err
}

// refuseRequests makes open files fail before their path leads anywhere else.
func (m *Mount) refuseRequests() {
	m.mu.Lock()
	m.refusing = true
	var open []uint64
	for _, h := range m.handles {
		open = append(open, h.node.id)
	}
	m.mu.Unlock()
	for _, id := range open {
		m.conn.DropAttributes(id)
	}
}

// end commits what is left. The kernel may go on sending requests, as after a
// lazy unmount; they fail.
func (m *Mount) end() {
	m.switchMu.Lock()
	defer m.switchMu.Unlock()
	if m.lockTracker() != nil {
		return
	}
	defer m.txMu.Unlock()
	m.mu.Lock()
	outlived := m.anyHandleLocked(func(h *handle) bool { return !h.released })
	warned := m.refusing
	m.memo.Outlived = m.memo.Outlived || outlived
	m.ended = true
	m.holder = ""
	m.changed.Broadcast()
	m.closeNodesLocked()
	m.mu.Unlock()

	m.ticker.stop()
	m.endErr = errors.Join(m.tracker.Close(), m.saveMemo())
	if m.endErr != nil {
		m.log.Error("the mount did not end cleanly", "err", m.endErr)
	}
	m.side.close()
	if outlived && !warned {
		time.Sleep(attributesGone)
	}
	// It stays the volume's host, and so keeps pulls away from the journals it leaves.
	if m.conn != nil {
		ownMounts.release(m.opts.Path)
	}
	close(m.done)
}

func (m *Mount) isEnded() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.ended
}
