//go:build linux

package fusefs

import (
	"errors"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// The tracker takes one event at a time, under txMu, in the kernel's order. An
// event that must not wait for txMu is queued, and whoever takes txMu next
// delivers it first.

// queueLocked needs mu.
func (m *Mount) queueLocked(event func() error) { m.queued = append(m.queued, event) }

// lockTracker takes txMu, unless the mount has ended.
func (m *Mount) lockTracker() error {
	m.txMu.Lock()
	m.mu.Lock()
	ended := m.ended
	queued := m.queued
	m.queued = nil
	m.mu.Unlock()
	if ended {
		m.txMu.Unlock()
		return errEnded
	}
	for _, event := range queued {
		if err := event(); err != nil {
			m.log.Warn("cannot commit what was closed", "err", err)
		}
	}
	return nil
}

// withTracker runs events, and then has the kernel drop what they have outdated.
func (m *Mount) withTracker(events func() error) error {
	if err := m.lockTracker(); err != nil {
		return err
	}
	err := events()
	effects := m.takeEffectsLocked()
	stale := m.stale
	m.stale = nil
	m.txMu.Unlock()
	m.invalidateScratch(effects)
	if stale != nil {
		m.invalidate(stale)
	}
	return err
}

// withTrackerInWrite is withTracker for a request that changes the volume's file.
// The kernel would wait for that request, so the file's pages are left to the tick.
func (m *Mount) withTrackerInWrite(events func() error) error {
	if err := m.lockTracker(); err != nil {
		return err
	}
	err := events()
	effects := m.takeEffectsLocked()
	if m.stale != nil {
		m.tickSoonLocked()
	}
	m.txMu.Unlock()
	m.invalidateScratch(effects)
	return err
}

// takeEffectsLocked does all that events call for but invalidation. It needs txMu.
func (m *Mount) takeEffectsLocked() tracker.Effects {
	effects := m.tracker.TakeEffects()
	if effects.Pages != nil && m.stale != nil {
		m.stale = roaring.Or(m.stale, effects.Pages)
	} else if effects.Pages != nil {
		m.stale = effects.Pages
	}
	m.wakeLocked(effects.Wake)
	m.warmWAL(effects.RestartedAfter)

	m.unpublished.Store(m.tracker.HasUnpublished())
	cause, writes := m.tracker.Withheld()
	m.mu.Lock()
	m.withheld = withheld{cause, writes}
	before := m.memo
	m.memo.Journaled = m.memo.Journaled || m.tracker.Journaled()
	m.memo.WithheldWrites = writes
	changed := m.memo != before
	m.mu.Unlock()
	if changed {
		if err := m.saveMemo(); err != nil {
			m.log.Warn("cannot save the mount's state", "err", err)
		}
	}
	return effects
}

// acknowledge does what a program must wait for. No lock may be held.
func (m *Mount) acknowledge(c fusedev.Caller, ack tracker.Ack) error {
	if ack != tracker.Persist && ack != tracker.Replicate {
		return nil
	}
	if err := m.volume.Persist(); err != nil || ack == tracker.Persist {
		return err
	}
	return m.awaitRemote(c)
}

// look commits all that programs have finished, even those that have only just exited.
func (m *Mount) look() error {
	m.awaitReleases()
	err := m.withTracker(m.tracker.Look)
	if err == nil {
		err = m.settleUnpublished()
	}
	if errors.Is(err, errEnded) {
		return nil
	}
	m.finishAcrossDatabases()
	return err
}

// finishAcrossDatabases commits a dead writer's transaction if it spanned
// several databases and had passed its commit point.
func (m *Mount) finishAcrossDatabases() {
	var super string
	_ = m.withTracker(func() error {
		super, _ = m.tracker.SuperJournal() // unreadable is as hot
		return nil
	})
	main, named := sqlite.MainDatabase(super)
	if !named {
		return
	}
	// The writer may have seen other mounts, as in a container. The path means the
	// same here only if the database that it is named after is there too.
	gone := false
	err := m.help(func(h *helper) error {
		visible, mainErr := h.stat(main)
		exists, err := h.stat(super)
		gone = visible && !exists
		return errors.Join(mainErr, err)
	})
	if err == nil && gone {
		err = m.withTracker(func() error { return m.tracker.SuperJournalGone(super) })
	}
	if err != nil {
		m.log.Warn("cannot finish a transaction across databases", "err", err)
	}
}
