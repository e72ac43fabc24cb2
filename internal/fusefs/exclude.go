//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"time"

	"graft/internal/replica"
)

// patience is how long a pull waits for open transactions. New ones wait
// meanwhile, so after a failure it does not wait again for a while.
type patience struct {
	next  time.Duration
	after time.Time
}

const (
	leastPatience = 50 * time.Millisecond
	mostPatience  = time.Second
)

func (m *Mount) switchUnderLocks(s *replica.Switch) error {
	if err := m.fetchForSwitch(s); err != nil {
		return err
	}
	wait := max(m.patience.next, leastPatience)
	if s.Kind == replica.Reset {
		wait = 2 * mostPatience
	} else if time.Now().Before(m.patience.after) {
		wait = 0
	}
	return m.help(func(h *helper) error {
		began := time.Now()
		locks, err := h.exclude(m.File(), wait)
		if err != nil {
			return err
		}
		if locks.Busy {
			if spent := time.Since(began); wait > 0 && spent >= wait {
				m.patience = patience{min(2*wait, mostPatience), time.Now().Add(2 * spent)}
			}
			return fmt.Errorf("%w by a transaction or an exclusive lock of %s", replica.ErrHeld, describe(m.openers()))
		}
		m.patience = patience{}
		err = m.applyUnderLocks(s, locks.WAL)
		return errors.Join(err, h.release(locks, err == nil))
	})
}
