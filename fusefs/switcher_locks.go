//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"time"

	"graft/replica"
)

const (
	resetPatience = 2 * mostPatience
	// pausePatience is how long a resting pull watches for a moment without
	// transactions. That holds up no program.
	pausePatience = 10 * time.Millisecond
)

func (m *Mount) switchUnderLocks(s *replica.Switch) error {
	if err := m.fetchForSwitch(s); err != nil {
		return err
	}
	return m.help(func(h *helper) error {
		locks, err := m.exclude(h, s.Kind)
		if err != nil {
			return err
		}
		err = m.applyUnderLocks(s, locks.WAL)
		return errors.Join(err, h.release(locks, err == nil))
	})
}

// exclude takes SQLite's locks, or fails with replica.ErrHeld. The caller holds switchMu.
func (m *Mount) exclude(h *helper, kind replica.SwitchKind) (Locks, error) {
	wait := resetPatience
	if kind != replica.Reset && kind != replica.Replace {
		wait = m.patience.allow(time.Now())
	}
	if wait == 0 {
		paused, err := h.awaitPause(m.File(), pausePatience)
		if err != nil {
			return Locks{}, err
		}
		if !paused {
			return Locks{}, m.heldByLock(m.patience.holder)
		}
		wait = m.patience.first()
	}
	began := time.Now()
	locks, err := h.exclude(m.File(), wait)
	if err != nil {
		return Locks{}, err
	}
	if !locks.Busy {
		m.patience.succeeded(locks.Waited)
		return locks, nil
	}
	m.patience.holder = locks.Holder
	if time.Since(began) >= wait {
		m.patience.failed(time.Now(), wait)
	}
	return Locks{}, m.heldByLock(locks.Holder)
}

func (m *Mount) heldByLock(holder int) error {
	if holder == 0 {
		return fmt.Errorf("%w by a transaction or an exclusive lock whose process is unknown; the file is open in %s", replica.ErrHeld, describe(m.openers()))
	}
	return fmt.Errorf("%w by a transaction or an exclusive lock of %s", replica.ErrHeld, describe([]int{holder}))
}
