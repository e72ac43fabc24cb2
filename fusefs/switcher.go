//go:build linux

package fusefs

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// host is the mount as its volume sees it.
type host struct{ *Mount }

func (h host) Look() error {
	err := h.look()
	h.probeForWAL()
	return err
}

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
	h.holder = ""
	if errors.Is(err, replica.ErrHeld) && s.Kind == replica.Pull {
		h.holder = err.Error()
	}
	h.mu.Unlock()
	h.unpatchAfter(func() {})
	if err == nil {
		h.tellWatchers()
	}
	return err
}

func (m *Mount) switchLocked(s *replica.Switch) error {
	if s.Kind != replica.Reset {
		if found, err := m.journals(); len(found) > 0 || err != nil {
			return cmp.Or(err, m.heldByJournal(found))
		}
		if err := m.heldByLockFile(); err != nil {
			return err
		}
	}
	if s.Kind != replica.Pull {
		awaitBriefly(func() bool { return !m.busy() }) // a program may have just exited
	}
	database := false
	if s.Kind == replica.Merge || !m.single && m.busy() {
		var err error
		if database, err = m.involvesDatabase(s); err != nil {
			return err
		}
	}
	switch {
	case s.Kind == replica.Merge && (database || m.journaled()):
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
		return m.applySwitch(s, tracker.NotOpen)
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

// heldByLockFile knows the directory that SQLite's unix-dotfile VFS makes in place of a lock.
func (m *Mount) heldByLockFile() error {
	if m.single || !m.busy() {
		return nil
	}
	if stat, err := m.side.lstat(m.opts.Name + ".lock"); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		return nil //nolint:nilerr // there is no such lock
	}
	return fmt.Errorf("%w by the lock %s.lock of %s", replica.ErrHeld, m.File(), describe(m.openers()))
}

func (m *Mount) journaled() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.memo.Journaled
}

// involvesDatabase reports whether the file is SQLite's. Connections can follow a
// switch only to another database: they would go on writing to an empty file
// what belongs to the old one.
func (m *Mount) involvesDatabase(s *replica.Switch) (bool, error) {
	page, err := s.FirstPage()
	if _, ok := sqlite.ParseHeader(page); ok && err == nil || s.Kind != replica.Merge {
		return ok && err == nil, err
	}
	was, oldErr := m.tracker.IsDatabase()
	if was {
		return true, nil
	}
	return false, errors.Join(oldErr, err)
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

// applySwitch makes the switch while programs are kept out, and has the kernel
// forget what it changed.
func (m *Mount) applySwitch(s *replica.Switch, x tracker.Exclusion) error {
	m.finishAcrossDatabases()
	length := m.tracker.Length()
	err := m.withTracker(func() error {
		return m.tracker.Pull(tracker.Switch{Exclusion: x, Reset: s.Kind == replica.Reset, Apply: func() (*roaring.Bitmap, error) {
			changed, err := s.Apply()
			if err == nil {
				m.touch()
			}
			return changed, err
		}})
	})
	if s.Kind == replica.Reset && !m.single {
		m.invalidateName(m.opts.Name + duckSuffix)
	}
	if length != m.tracker.Length() {
		m.refreshLength()
	}
	switch {
	case errors.Is(err, tracker.ErrBusy):
		return fmt.Errorf("%w by %s: %w", replica.ErrHeld, describe(m.openers()), err)
	case errors.Is(err, tracker.ErrWithheld):
		return fmt.Errorf("%w: %w", replica.ErrHeld, err)
	}
	return err
}

// fetchForSwitch reads what is needed under SQLite's locks before they are taken.
func (m *Mount) fetchForSwitch(s *replica.Switch) error {
	if _, err := s.FirstPage(); err != nil {
		return err
	}
	m.tracker.PrefetchForPull()
	return nil
}

func (m *Mount) applyUnderLocks(s *replica.Switch, inWAL bool) error {
	if inWAL {
		return m.applySwitch(s, tracker.WALLocks)
	}
	return m.applySwitch(s, tracker.RollbackLocks)
}

// switchInode resets under programs that cannot be told: they keep the old
// inode, which fails from now on, and the name gets a new one.
func (m *Mount) switchInode(s *replica.Switch) error {
	if err := m.help(func(h *helper) error { return h.flush(m.File()) }); err != nil {
		m.log.Warn("cannot flush mappings", "err", err)
	}
	if err := m.lockTracker(); err != nil {
		return err
	}
	m.mu.Lock()
	old := m.file
	hidden := old.parent == nil
	old.role = staleRole
	m.file = m.tree.add(m.tree.root, m.opts.Name, volumeRole)
	if hidden {
		m.tree.unlink(m.file)
	}
	m.gates++
	m.mu.Unlock()
	m.txMu.Unlock()
	defer m.openGate()

	m.invalidateName(m.opts.Name)
	m.conn.DropPages(old.id, 0, 0)
	return m.applySwitch(s, tracker.NotOpen)
}
