//go:build linux

package fusefs

import (
	"bytes"
	"errors"
	"io/fs"
	"os"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/sqlite"
)

// In the rollback modes a transaction is over when its journal is: unlinked,
// truncated, or with its header zeroed or written anew. The database's fsync
// comes before that, and only says that the commit is to be durable.
type journalState struct {
	live   bool
	nonce  sqlite.Nonce
	synced bool // the database was synced in this transaction
	owed   bool // a durable commit is made, but its writer has not waited for the disk
}

func (j *journalState) takeOwed() bool {
	owed := j.owed
	j.owed = false
	return owed
}

func (m *Mount) lookAtJournalLocked() error {
	f := m.scratch[journalKind]
	if f == nil {
		return nil
	}
	nonce, valid, err := sqlite.ReadJournal(f)
	if err != nil {
		return err
	}
	if m.journal.live && (!valid || nonce != m.journal.nonce) {
		if err := m.commitJournalLocked(); err != nil {
			return err
		}
	}
	if valid && !m.journal.live {
		// What was written with no journal is no part of this transaction, and
		// must not be dropped with it.
		if err := m.commitIfQuietLocked(); err != nil {
			return err
		}
		m.journal.live, m.journal.nonce = true, nonce
		if m.ticker.period == 0 || m.ticker.period == idleTick {
			m.tickInLocked(slowTick)
		}
	}
	return nil
}

func (m *Mount) commitJournalLocked() error {
	// SQLite cuts a database that has shrunk only after the commit point.
	if m.volume.Written(0) {
		h, ok, err := readHeader(m.volume)
		if err != nil {
			return err
		}
		if length, known := h.Length(); ok && known && length < m.volume.Length() {
			if err := m.volume.Truncate(length); err != nil {
				return err
			}
		}
	}
	if m.rolledBack() {
		m.dropTransactionLocked()
		return nil
	}
	if err := m.volume.Commit(nil); err != nil {
		return err
	}
	m.journal = journalState{owed: m.journal.owed || m.journal.synced}
	return nil
}

func (m *Mount) dropTransactionLocked() {
	m.outdateLocked(m.volume.UncommittedPages())
	m.volume.Rollback()
	m.journal, m.database = journalState{}, unknown
}

// voidJournal is called before the whole database is replaced. A dead writer's
// journal would keep the new content from being committed, and be played back
// into it. The tick invalidates what is dropped.
func (m *Mount) voidJournal() (err error) {
	m.txMu.Lock()
	f := m.scratch[journalKind]
	dead := f != nil && m.lookLocked(glance) == nil && m.journal.live && !m.scratchInUse(journalKind)
	if dead {
		if err = f.Truncate(0); err == nil {
			m.dropTransactionLocked()
		}
	}
	m.txMu.Unlock()
	if dead {
		m.invalidateScratch(journalKind)
	}
	return err
}

// rolledBack reports whether the open transaction leaves the database as it
// was. SQLite ends a rollback as it ends a commit, but that must make no commit
// here: it could conflict, and free pages, which no journal restores, would
// carry a part of the transaction to other clients. In doubt it is a commit.
func (m *Mount) rolledBack() bool {
	before := m.volume.View()
	defer before.Close()
	h, ok, _ := readHeader(before)
	if now, _, _ := readHeader(m.volume); !ok || now != h || before.Length() != m.volume.Length() {
		return false
	}
	// Taking a page from the free list changes the header, so page 0 was written.
	free := roaring.New()
	if m.volume.Written(0) {
		if err := sqlite.FreeLeaves(before, h, free.Add); err != nil {
			return false
		}
	}
	size := min(h.PageSize(), graft.PageSize)
	old, now := make([]byte, size), make([]byte, size)
	for page := range roaring.Values(m.volume.UncommittedPages()) {
		start := pageset.Index(page).Offset()
		for at := start; at < min(start+graft.PageSize, before.Length()); at += size {
			if free.Contains(uint32(at/h.PageSize()) + 1) {
				continue
			}
			_, oldErr := before.ReadAt(old, at)
			if _, err := m.volume.ReadAt(now, at); err != nil || oldErr != nil || !bytes.Equal(old, now) {
				return false
			}
		}
	}
	return true
}

// endJournal unlinks or empties the journal. If the commit cannot be made, the
// journal stays, and SQLite rolls the transaction back.
func (m *Mount) endJournal(unlink bool) error {
	err := m.lockScratch(journalKind, glance)
	if err == nil && m.journal.live {
		if m.hasWriter() && (m.scratchInUse(journalKind) || !m.writer.dead()) {
			err = m.commitJournalLocked()
		} else { // it is not SQLite that ends the journal, and its writer is dead
			m.dropTransactionLocked()
		}
	}
	owed := m.journal.takeOwed()
	// An unlink that may yet fail must leave the name, but not a hot journal.
	switch {
	case err != nil:
	case !unlink || owed && m.opts.RemoteDurability:
		err = m.scratch[journalKind].Truncate(0)
	case owed:
		return m.unlinkWhileSyncing()
	default:
		err = m.removeScratchLocked(journalKind)
	}
	m.unlockAndInvalidate()
	if err != nil || !owed {
		return err
	}
	if err = m.volume.Persist(); err == nil {
		err = m.awaitRemote()
	}
	if err != nil {
		m.invalidateScratch(journalKind)
		return err
	}
	if !unlink {
		return nil
	}
	m.txMu.Lock()
	defer m.txMu.Unlock()
	return m.removeScratchLocked(journalKind)
}

// unlinkWhileSyncing removes the journal in the time that the disk takes for
// the commit. It releases txMu.
func (m *Mount) unlinkWhileSyncing() error {
	removed := make(chan error, 1)
	go func() {
		err := m.removeScratchLocked(journalKind)
		m.unlockAndInvalidate()
		removed <- err
	}()
	syncErr := m.volume.Persist()
	err := errors.Join(<-removed, syncErr)
	if err != nil {
		m.invalidateScratch(journalKind)
	}
	return err
}

// finishAcrossDatabases commits a dead writer's transaction if it spanned
// several databases and had passed its commit point: its super-journal is gone.
func (m *Mount) finishAcrossDatabases() {
	m.txMu.Lock()
	var super string
	var nonce sqlite.Nonce
	if f := m.scratch[journalKind]; f != nil && m.lookLocked(glance) == nil && m.journal.live {
		nonce = m.journal.nonce
		if info, err := f.Stat(); err == nil {
			super, _ = sqlite.SuperJournal(f, info.Size()) // unreadable is as hot
		}
	}
	m.txMu.Unlock()
	if super == "" {
		return
	}
	exists := true
	err := m.help(func(h *helper) (err error) {
		exists, err = h.stat(super)
		return err
	})
	if err == nil && !exists {
		// SQLite would delete the journal unread. Emptied, it is no longer hot.
		m.txMu.Lock()
		if f := m.scratch[journalKind]; f != nil && m.journal.live && m.journal.nonce == nonce {
			if err = m.commitJournalLocked(); err == nil {
				err = f.Truncate(0)
			}
		}
		m.unlockAndInvalidate()
		m.invalidateScratch(journalKind)
	}
	if err != nil {
		m.log.Warn("cannot finish a transaction across databases", "err", err)
	}
}

// hasJournalHeader reports whether the file is a rollback journal in use, or hot.
func hasJournalHeader(path string) (bool, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer f.Close()
	_, valid, err := sqlite.ReadJournal(f)
	return valid, err
}
