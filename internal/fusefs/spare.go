//go:build linux

package fusefs

import (
	"path/filepath"
	"syscall"
)

// In its default mode SQLite makes and deletes a journal for each transaction,
// and finding a free inode costs the disk's file system more than all else that
// the daemon does. So the deleted journal's file is kept for the next one.

const largestSpare = 1 << 20

func (m *Mount) sparePath() string { return filepath.Join(m.volume.Dir(), "spare") }

// retireJournalLocked is unlink for the journal. It needs mu and txMu.
func (m *Mount) retireJournalLocked(path string) error {
	var stat syscall.Stat_t
	n := m.scratchNodeLocked(journalKind)
	if n == nil || m.opts.AllowOther || syscall.Lstat(path, &stat) != nil || stat.Size > largestSpare ||
		syscall.Rename(path, m.sparePath()) != nil {
		return syscall.Unlink(path)
	}
	m.spare = n
	return nil
}

// reviveJournalLocked reports whether it could put an empty file at path, which
// must be free. It needs mu.
func (m *Mount) reviveJournalLocked(path string) bool {
	n := m.spare
	if m.spare = nil; n == nil || n.opens > 0 {
		return false
	}
	// On ext4 the first close after a truncation starts writing the file out.
	fd, err := syscall.Open(m.sparePath(), syscall.O_WRONLY|syscall.O_TRUNC|syscall.O_CLOEXEC, 0)
	return err == nil && syscall.Close(fd) == nil && syscall.Rename(m.sparePath(), path) == nil
}
