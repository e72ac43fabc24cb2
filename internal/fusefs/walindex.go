//go:build linux

package fusefs

import (
	"errors"
	"io"

	"graft/internal/sqlite"
)

// publishedLocked returns what connections can see, or less. With no wal-index
// in use, or a broken one, the next to connect takes every valid transaction.
func (m *Mount) publishedLocked(d depth) (published sqlite.Cursor, indexed bool, err error) {
	w, f := &m.wal, m.scratch[shmKind]
	if f == nil || !m.scratchInUse(shmKind) {
		return published, false, nil
	}
	m.mu.Lock()
	n := m.scratchNodeLocked(shmKind)
	passthrough := n == nil || n.backing != 0
	m.mu.Unlock()

	var header []byte
	switch {
	case passthrough:
	case d == syncing: // the writer waits, and asking the kernel takes long
		from := w.cursor
		if w.unpublished != nil {
			from = w.unpublished.Start
		}
		published, err = w.reader.Settled(from)
		return published, true, err
	default:
		header = m.cachedIndex(n)
	}
	if header == nil {
		header = make([]byte, sqlite.IndexHeaderSize)
		if _, err := f.ReadAt(header, 0); err != nil && !errors.Is(err, io.EOF) {
			return published, false, err
		}
	}
	if published, indexed = sqlite.ParseIndex(header); published.Salt != w.cursor.Salt {
		published = sqlite.Cursor{}
	}
	return published, indexed, nil
}

// cachedIndex returns the kernel's copy of the wal-index's header, which under
// plain FUSE has stores that the backing file lacks.
func (m *Mount) cachedIndex(n *node) []byte {
	if header := m.conn.Cached(n.id, sqlite.IndexHeaderSize); len(header) == sqlite.IndexHeaderSize {
		return header
	}
	return nil
}
