//go:build linux

package fusefs

import (
	"errors"
	"io"

	"graft/internal/sqlite"
)

// The open transaction commits at fsync, at the release of the last handle
// that writes, and at the mount's end. Never on a timer, which would publish a
// torn state. While SQLite has a journal or a WAL, those decide instead.

func (m *Mount) syncFile(n *node) error {
	m.txMu.Lock()
	t, err := m.target(n.id)
	if err == nil && t.role == volumeRole {
		err = m.lookLocked(glance)
	}
	if err != nil || t.role != volumeRole || m.journal.live {
		m.journal.synced = m.journal.live
		m.txMu.Unlock()
		return err
	}
	checkpoint := m.wal.shown != nil
	if !checkpoint {
		err = m.volume.Commit(nil)
	}
	m.txMu.Unlock()
	if err == nil {
		err = m.volume.Persist()
	}
	if err != nil || checkpoint {
		return err
	}
	return m.awaitRemote()
}

// awaitRemote is the part of a durable commit point that --durability remote adds.
func (m *Mount) awaitRemote() error {
	if !m.opts.RemoteDurability {
		return nil
	}
	return m.volume.AwaitPush()
}

// commitIfQuietLocked commits, unless a rollback journal says that a killed
// writer left the file torn.
func (m *Mount) commitIfQuietLocked() error {
	if m.journal.live || !m.volume.Uncommitted() {
		return nil
	}
	if m.single {
		if hot, err := hasJournalHeader(m.opts.Path + suffixes[journalKind]); hot || err != nil {
			return err
		}
	}
	return m.volume.Commit(nil)
}

func (m *Mount) commitIfClosedLocked() error {
	if m.hasWriter() {
		return nil
	}
	return m.commitIfQuietLocked()
}

// catchUpLocked commits all that programs have finished: if the file is closed,
// that is all they wrote.
func (m *Mount) catchUpLocked(closed bool) error {
	if m.isEnded() {
		return errEnded
	}
	if err := m.lookLocked(glance); err != nil || !closed {
		return err
	}
	return m.commitIfQuietLocked()
}

// look is catchUpLocked for one who has just seen a program exit.
func (m *Mount) look() error {
	m.awaitReleases()
	m.txMu.Lock()
	err := m.catchUpLocked(!m.hasWriter())
	abandoned := m.journal.live && !m.busy()
	m.unlockAndInvalidate()
	if errors.Is(err, errEnded) {
		return nil
	}
	if abandoned {
		m.finishAcrossDatabases()
	}
	return err
}

// A verdict is a yes or no that is worked out when it is needed.
type verdict int

const (
	unknown verdict = iota
	yes
	no
)

func readHeader(r io.ReaderAt) (sqlite.Header, bool, error) {
	b := make([]byte, sqlite.HeaderSize)
	n, err := r.ReadAt(b, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return sqlite.Header{}, false, err
	}
	h, ok := sqlite.ParseHeader(b[:n])
	return h, ok, nil
}

func (m *Mount) isDatabaseLocked() (bool, error) {
	if m.database == unknown {
		_, ok, err := readHeader(m.volume)
		if err != nil {
			return false, err
		}
		if m.database = no; ok {
			m.database = yes
		}
	}
	return m.database == yes, nil
}
