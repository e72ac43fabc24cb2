//go:build linux

package fusefs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/internal/replica"
	"graft/internal/sqlite"
)

// host is the mount as its volume sees it.
type host struct{ *Mount }

func (h host) Look() error { return h.look() }

func (h host) MoveJournals(fork func() (*replica.Volume, error)) error { return h.moveJournals(fork) }

// Switch changes the content when no program can be in a transaction: when
// nothing is open, or under SQLite's own locks.
func (h host) Switch(_ context.Context, s *replica.Switch) error {
	h.switchMu.Lock()
	defer h.switchMu.Unlock()
	if h.isEnded() {
		return fmt.Errorf("%w: the volume was unmounted", replica.ErrHeld)
	}
	err := h.switchLocked(s)
	h.mu.Lock()
	if h.holder = ""; errors.Is(err, replica.ErrHeld) && s.Kind == replica.Pull {
		h.holder = err.Error()
	}
	unmask := h.unmaskLocked()
	h.mu.Unlock()
	unmask()
	return err
}

func (m *Mount) switchLocked(s *replica.Switch) error {
	if s.Kind != replica.Reset {
		if found, err := m.journals(); len(found) > 0 || err != nil {
			return cmp.Or(err, m.heldByJournal(found))
		}
	}
	if s.Kind != replica.Pull {
		m.awaitIdle()
	}
	database := false
	if s.Kind == replica.Merge || !m.single && m.busy() {
		var err error
		if database, err = m.involvesDatabase(s); err != nil {
			return err
		}
	}
	switch {
	case s.Kind == replica.Merge && database:
		return fmt.Errorf("%w: the volume holds a SQLite database, whose pages depend on each other; use --fork or --reset", replica.ErrUnmergeable)
	case s.Refusal != nil:
		return s.Refusal
	case s.Kind == replica.Reset && (!m.single || !m.busy()):
		if err := s.Save(); err != nil {
			return err
		}
	}
	switch {
	case m.closeGateIfIdle():
		defer m.openGate()
		return m.applySwitch(s, unlocked)
	case database:
		return m.switchUnderLocks(s)
	case s.Kind == replica.Reset && !m.single:
		return m.switchInode(s)
	}
	return fmt.Errorf("%w by %s, which has a file of the mount open", replica.ErrHeld, describe(m.openers()))
}

func (m *Mount) heldByJournal(found []string) error {
	if len(found) == 0 {
		return nil
	}
	return fmt.Errorf("%w by %s%s, which holds a transaction that the volume lacks; open and close the database, or run `graft resolve`",
		replica.ErrHeld, m.File(), found[0])
}

// awaitIdle gives a program that has just exited the time to be seen gone.
func (m *Mount) awaitIdle() {
	for deadline := time.Now().Add(releaseLag); m.busy() && time.Now().Before(deadline); {
		time.Sleep(releaseLag / 60)
	}
}

func (m *Mount) involvesDatabase(s *replica.Switch) (bool, error) {
	m.txMu.Lock()
	ours, err := m.isDatabaseLocked()
	m.txMu.Unlock()
	if ours {
		return true, nil
	}
	page, pageErr := s.FirstPage()
	if _, ok := sqlite.ParseHeader(page); ok && pageErr == nil {
		return true, nil
	}
	if s.Kind == replica.Reset {
		return false, pageErr // the old first page may be gone for good
	}
	return false, errors.Join(err, pageErr)
}

// closeGateIfIdle keeps the file from being opened, if nothing is open.
func (m *Mount) closeGateIfIdle() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	idle := !m.anyHandleLocked(every)
	if idle {
		m.gates++
	}
	return idle
}

// An exclusion says how programs are kept out during a switch.
type exclusion int

const (
	unlocked exclusion = iota // none has the file open
	rollbackLocks
	walLocks
)

// applySwitch makes the switch while programs are kept out, and has the kernel
// forget what it changed.
func (m *Mount) applySwitch(s *replica.Switch, x exclusion) error {
	m.finishAcrossDatabases()
	m.txMu.Lock()
	m.mu.Lock()
	length := m.lengthLocked()
	m.mu.Unlock()
	hadJournal := m.scratch[journalKind] != nil
	err := m.applySwitchLocked(s, x)
	lostJournal := hadJournal && m.scratch[journalKind] == nil
	if err == nil {
		m.touch()
	}
	m.unlockAndInvalidate()

	if lostJournal {
		m.invalidateName(m.scratchName(journalKind))
	}
	if err == nil {
		m.invalidateScratch(walKind)
	}
	if s.Kind == replica.Reset && !m.single {
		m.invalidateName(m.opts.Name + duckSuffix)
	}
	m.mu.Lock()
	resized := length != m.lengthLocked()
	m.mu.Unlock()
	if resized {
		m.refreshLength()
	}
	return err
}

func (m *Mount) applySwitchLocked(s *replica.Switch, x exclusion) error {
	if err := m.lookLocked(final); err != nil {
		return err
	}
	if m.journal.live { // its writer is dead
		m.dropTransactionLocked()
		if err := m.removeScratchLocked(journalKind); err != nil {
			return err
		}
	}
	if s.Kind == replica.Reset {
		if err := m.volume.Commit(nil); err != nil {
			return err
		}
	} else if err := m.commitIfClosedLocked(); err != nil {
		return err
	}
	var before sight
	if x != unlocked {
		before = m.sightLocked()
	}
	emptiesWAL := m.scratch[walKind] != nil && (x != unlocked || m.wal.shown != nil || m.wal.parked)

	changed, err := s.Apply()
	if err != nil {
		return err
	}
	m.outdateLocked(changed)
	m.database = unknown
	if m.wal.shown != nil {
		m.outdateLocked(m.wal.shown.differing())
	}
	m.dropWALLocked()
	if emptiesWAL {
		if err := m.scratch[walKind].Truncate(0); err != nil {
			m.log.Error("cannot empty the WAL after a pull", "err", err)
		}
	}
	if x != unlocked && m.maskLocked(before, changed, x == walLocks) {
		m.outdateLocked(roaring.BitmapOf(0))
	}
	return nil
}

// fetchForSwitch reads what is needed under SQLite's locks before they are taken.
func (m *Mount) fetchForSwitch(s *replica.Switch) error {
	if _, err := s.FirstPage(); err != nil {
		return err
	}
	m.txMu.Lock()
	defer m.txMu.Unlock()
	m.sightLocked()
	return nil
}

func (m *Mount) applyUnderLocks(s *replica.Switch, inWAL bool) error {
	if inWAL {
		return m.applySwitch(s, walLocks)
	}
	return m.applySwitch(s, rollbackLocks)
}

// switchInode resets under programs that cannot be told: they keep the old
// inode, which fails from now on, and the name gets a new one.
func (m *Mount) switchInode(s *replica.Switch) error {
	if err := m.help(func(h *helper) error { return h.flush(m.File()) }); err != nil {
		m.log.Warn("cannot flush mappings", "err", err)
	}
	m.txMu.Lock()
	m.mu.Lock()
	old, hidden := m.file, m.file.parent == nil
	old.role = staleRole
	m.file, m.mask = m.tree.add(m.tree.root, m.opts.Name, volumeRole), nil
	if hidden {
		m.tree.unlink(m.file)
	}
	m.gates++
	m.mu.Unlock()
	m.txMu.Unlock()
	defer m.openGate()

	m.invalidateName(m.opts.Name)
	m.conn.DropPages(old.id, 0, 0)
	return m.applySwitch(s, unlocked)
}
