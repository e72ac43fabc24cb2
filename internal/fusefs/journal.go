//go:build linux

package fusefs

import (
	"errors"
	"io/fs"
	"os"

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
		m.journal.live, m.journal.nonce = true, nonce
		m.tickSoonLocked()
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
	if err := m.volume.Commit(nil); err != nil {
		return err
	}
	m.journal = journalState{owed: m.journal.owed || m.journal.synced}
	return nil
}

// endJournal unlinks or empties the journal. If the commit cannot be made, the
// journal stays, and SQLite rolls the transaction back.
func (m *Mount) endJournal(unlink bool) error {
	err := m.lockScratch(journalKind, glance)
	if err == nil && m.journal.live {
		err = m.commitJournalLocked()
	}
	owed := m.journal.takeOwed()
	// Left as it is, the next look would take it for a live one.
	if err == nil && unlink && !(owed && m.opts.RemoteDurability) {
		err, unlink = m.removeScratchLocked(journalKind), false
	} else if err == nil {
		err = m.scratch[journalKind].Truncate(0)
	}
	m.txMu.Unlock()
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

// finishAcrossDatabases commits a dead writer's transaction if it spanned
// several databases and had passed its commit point: its super-journal is gone.
// No writer may be at work.
func (m *Mount) finishAcrossDatabases() {
	m.txMu.Lock()
	var super string
	if f := m.scratch[journalKind]; f != nil && m.lookLocked(glance) == nil && m.journal.live {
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
		err = m.endJournal(true)
		m.invalidateName(m.scratchName(journalKind))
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
