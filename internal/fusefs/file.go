//go:build linux

package fusefs

import (
	"syscall"

	"graft/internal/sqlite"
)

// readFile reads the volume's file as programs see it.
func (m *Mount) readFile(p []byte, offset int64) (n int, err error) {
	for {
		m.mu.Lock()
		shown, mask := m.shown, m.mask
		m.mu.Unlock()
		if shown != nil {
			n, err = shown.ReadAt(p, offset)
		} else {
			n, err = m.volume.ReadAt(p, offset)
		}
		m.mu.Lock()
		same := m.shown == shown
		m.mu.Unlock()
		if same {
			mask.apply(p[:n], offset)
			return n, err
		}
	}
}

// modify runs a change to the volume's file. An offset within the header says
// that the change may reach it.
func (m *Mount) modify(n *node, offset int64, change func() error) error {
	m.txMu.Lock()
	defer m.txMu.Unlock()
	if t, err := m.target(n.id); err != nil {
		return err
	} else if t.role != volumeRole {
		return syscall.ESTALE
	}
	if m.opts.ReadOnly {
		return syscall.EROFS
	}
	if m.journal.live && !m.scratchInUse(journalKind) {
		// No fsync could commit this without the half transaction beneath it.
		m.log.Warn("refusing a write beside a killed writer's journal; open the database with SQLite, or delete the journal")
		return syscall.EBUSY
	}
	if err := change(); err != nil {
		return err
	}
	m.touch()
	if offset < sqlite.HeaderSize {
		m.database = unknown
		m.mu.Lock()
		m.mask = m.mask.overwritten()
		m.mu.Unlock()
	}
	return nil
}

func (m *Mount) writeFile(n *node, p []byte, offset int64) (written int, err error) {
	err = m.modify(n, offset, func() error {
		checkpoint, err := m.isCheckpointLocked(offset, int64(len(p)))
		if err != nil {
			return err
		}
		if checkpoint {
			written, err = m.wal.shown.WriteAt(p, offset)
		} else if err = m.parkWALLocked(true); err == nil {
			written, err = m.volume.WriteAt(p, offset)
		}
		return err
	})
	return written, err
}

func (m *Mount) truncateFile(n *node, size int64) error {
	if size == 0 {
		if err := m.voidJournal(); err != nil {
			return err
		}
	}
	return m.modify(n, size, func() error {
		if err := m.resizeLocked(size); err != nil {
			return err
		}
		// By path, with nothing open that could be released.
		return m.commitIfClosedLocked()
	})
}

// resizeLocked also looks at the WAL: a checkpoint that has copied all of it
// ends by setting the size, and only then may SQLite overwrite the frames.
func (m *Mount) resizeLocked(size int64) error {
	if err := m.lookLocked(glance); err != nil {
		return err
	}
	if m.wal.shown != nil && size >= m.wal.shortest && m.scratchInUse(walKind) {
		m.wal.shown.resize(size)
		return nil
	}
	if err := m.parkWALLocked(size > 0); err != nil {
		return err
	}
	return m.volume.Truncate(size)
}

// allocateFile reserves nothing, as a page of zeros is a hole.
func (m *Mount) allocateFile(n *node, offset, length int64, zero, grow bool) error {
	reach := int64(sqlite.HeaderSize)
	if zero {
		reach = offset
	}
	return m.modify(n, reach, func() error {
		m.mu.Lock()
		short := m.lengthLocked() < offset+length
		m.mu.Unlock()
		if grow && short {
			if err := m.resizeLocked(offset + length); err != nil {
				return err
			}
		}
		if !zero {
			return nil
		}
		if err := m.lookLocked(glance); err != nil {
			return err
		}
		if err := m.parkWALLocked(true); err != nil {
			return err
		}
		return m.volume.Punch(offset, length)
	})
}
