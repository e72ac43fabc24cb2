//go:build linux

package fusefs

import (
	"fmt"
	"time"

	"graft/fusefs/internal/describe"
	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

const (
	// commandLockTimeout is for a reset or a replacement, which a person is waiting for.
	commandLockTimeout = 2 * maxLockTimeout
	// idleWatchTimeout is how long a pull watches for a moment without transactions, while
	// it may not wait for the locks (see lockwait.go). Watching stalls no program.
	idleWatchTimeout = 10 * time.Millisecond
)

// applyToDatabaseLocked applies the switch while the helper holds SQLite's locks.
func (w *switcher) applyToDatabaseLocked(s *replica.Switch) error {
	// Fetch what the switch needs first, so that programs do not wait for the network.
	if _, err := s.FirstPage(); err != nil {
		return err
	}
	w.tracker.PrefetchForPull()
	helper.Ensure() // the time that it takes to start must not count as waiting for locks
	timeout, err := w.lockTimeoutLocked(s.Kind)
	if err != nil {
		return err
	}
	began := time.Now()
	return w.helper.WithLocks(w.layout.filePath(), timeout, func(locks helper.LockResult) error {
		if locks.Busy {
			w.lockWait.holder = locks.Holder
			if time.Since(began) >= timeout {
				w.lockWait.timedOut(time.Now(), timeout)
			}
			return w.errBlockedByLock(locks.Holder)
		}
		w.lockWait.succeeded(locks.Waited)
		if locks.WAL {
			return w.changeContent(s, tracker.WALLocks)
		}
		return w.changeContent(s, tracker.RollbackLocks)
	})
}

// lockTimeoutLocked returns how long to wait for SQLite's locks. If the pull is resting
// after an attempt that timed out, it fails with replica.ErrBlocked, unless the
// database has a moment without transactions.
func (w *switcher) lockTimeoutLocked(kind replica.SwitchKind) (time.Duration, error) {
	if kind == replica.Reset || kind == replica.Replace {
		return commandLockTimeout, nil
	}
	if timeout := w.lockWait.beginAttempt(time.Now()); timeout != 0 {
		return timeout, nil
	}
	idle, err := w.helper.WaitUntilIdle(w.layout.filePath(), idleWatchTimeout)
	if err != nil {
		return 0, err
	}
	if !idle {
		return 0, w.errBlockedByLock(w.lockWait.holder)
	}
	return w.lockWait.initialTimeout(), nil
}

// errBlockedByLock takes the id of the process that holds the lock, or zero if that is unknown.
func (w *switcher) errBlockedByLock(holder int) error {
	if holder == 0 {
		return fmt.Errorf("%w by a transaction or an exclusive lock whose process is unknown; the file is open in %s", replica.ErrBlocked, w.describeOpeners())
	}
	return fmt.Errorf("%w by a transaction or an exclusive lock of %s", replica.ErrBlocked, describe.Processes([]int{holder}))
}
