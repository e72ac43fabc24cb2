//go:build linux

package fusefs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"graft/fusefs/internal/describe"
	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/mountpoint"
	"graft/fusefs/internal/mountstate"
	"graft/internal/retry"
)

// A process that was killed a moment ago may still be closing its files, so an
// unmount that fails as busy is retried.
const (
	unmountRetries    = 10
	unmountRetryPause = 20 * time.Millisecond
)

// Unmount commits what programs have finished, and ends the mount. If it cuts off
// programs that have files open, it returns their description. They get errors from
// then on.
func (m *Mount) Unmount(how UnmountMode) (cutOff string, err error) {
	select {
	case <-m.done:
		return "", m.endErr
	default:
	}
	cutsOff := how == KeepDeadMount || how == Detach
	if cutsOff && m.files.inUse() {
		m.notifier.flushMappings()
	}
	if err := m.committer.commitFinished(); err != nil && how == IfUnused && m.volume.Uncommitted() {
		return "", fmt.Errorf("cannot commit: %w; --force gives up what is uncommitted", err)
	}
	if cutsOff {
		return m.detachAndEnd(how)
	}
	// The mount would be busy if the helper had one of its files open.
	m.helper.Exclusive(func() { cutOff, err = m.detachAndEnd(how) })
	return cutOff, err
}

func (m *Mount) detachAndEnd(how UnmountMode) (cutOff string, err error) {
	waitBriefly(func() bool { return !m.files.inUse() }) // a program may have just exited
	m.switcher.betweenSwitches(func() { cutOff, err = m.detach(how) })
	if errors.Is(err, fusedev.ErrBusy) {
		users := append(m.files.openers(), mountpoint.Users(m.Path())...)
		return "", fmt.Errorf("%s is in use by %s; close it, or run `graft unmount --force`", m.Path(), describe.Processes(users))
	}
	if err != nil {
		return "", err
	}
	m.end()
	return cutOff, m.endErr
}

// detach takes the mount off its path. It checks for open files itself, because the
// kernel would allow the unmount while a copy in another namespace is in use.
func (m *Mount) detach(how UnmountMode) (cutOff string, err error) {
	switch {
	case m.files.closeGateIfIdle():
		defer m.files.openGate()
	case how == IfUnused || how == IfClosed:
		return "", fusedev.ErrBusy
	default:
		cutOff = describe.Processes(m.files.openers())
	}
	force := how != IfUnused
	if force {
		// Open files must start to fail before their path leads anywhere else.
		for _, id := range m.files.setRefusing(true) {
			m.notifier.dropAttributes(id)
		}
	}
	if how == KeepDeadMount && cutOff != "" {
		return cutOff, nil
	}
	err = unmountWithRetries(m.Path(), force)
	m.files.setRefusing(err == nil) // after a success, this also fails the opens that wait at the gate
	return cutOff, err
}

func unmountWithRetries(path string, force bool) (err error) {
	retries := 0
	for range retry.Attempts(context.Background(), retry.Backoff{First: unmountRetryPause}) {
		err = mountpoint.Unmount(path, force)
		if !errors.Is(err, fusedev.ErrBusy) || retries == unmountRetries {
			break
		}
		retries++
	}
	return err
}

// end commits what is left, and stops the parts. Only the first call does anything,
// and later ones wait for it. The kernel may go on sending requests, as after a lazy
// unmount, and they fail.
//
// The mount stays the volume's host. It refuses pulls from then on, because they
// would invalidate the journals that remain on disk.
func (m *Mount) end() {
	m.switcher.betweenSwitches(func() {
		_ = m.committer.withLock(m.stopParts) // it fails only if the mount has already ended
	})
}

// stopParts runs under the switcher's and the committer's mutexes.
func (m *Mount) stopParts() {
	stillOpen, wasRefusing := m.files.end()
	m.state.Update(func(state *mountstate.State) { state.Outlived = state.Outlived || stillOpen })
	m.endErr = errors.Join(m.committer.closeLocked(), m.state.SaveClean(m.databases.Current()))
	if m.endErr != nil {
		m.log.Error("the mount did not end cleanly", "err", m.endErr)
	}
	m.side.Close()
	if stillOpen && !wasRefusing {
		time.Sleep(attrExpiry) // those programs must get errors before another mount can start
	}
	if m.mounted {
		mountpoint.Release(m.Path())
	}
	close(m.done)
}
