// Package diskspace keeps a replica from filling its disk. A full disk is fatal
// to the index, so writes of pages are refused while some space is still free.
package diskspace

import (
	"fmt"
	"math"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// PageReserve is the space that writes of new pages must not use. It is for
	// committing pages that are already written, and for logging a push, after
	// which space can be freed.
	PageReserve = 32 << 20
	// IndexReserve must be free for the index to be opened or written.
	IndexReserve = 6 << 20
	// CheckEvery is how many bytes Take grants before it asks the disk again.
	CheckEvery = 1 << 20
)

// A Monitor watches the free space on the disk that holds a directory.
type Monitor struct {
	fs  vfs.FS
	dir string

	mu     sync.Mutex // guards credit
	credit int64      // bytes that Take may grant without asking the disk
}

// NewMonitor returns a Monitor of the disk that holds dir.
func NewMonitor(fs vfs.FS, dir string) *Monitor { return &Monitor{fs: fs, dir: dir} }

// Free returns the number of free bytes. If the disk does not say, Free assumes
// that there is room, and a write that finds none returns its own error.
func (m *Monitor) Free() int64 {
	usage, err := m.fs.GetDiskUsage(m.dir)
	if err != nil {
		return math.MaxInt64
	}
	return int64(min(usage.AvailBytes, math.MaxInt64))
}

// Require returns ENOSPC unless n bytes are free.
func (m *Monitor) Require(n int64) error {
	if m.Free() < n {
		return fmt.Errorf("%s has less than %d MiB free: %w", m.dir, n>>20, syscall.ENOSPC)
	}
	return nil
}

// Take returns ENOSPC unless n bytes of pages fit on top of PageReserve.
func (m *Monitor) Take(n int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.credit -= n
	if m.credit >= 0 {
		return nil
	}
	m.credit = 0
	if err := m.Require(PageReserve + n); err != nil {
		return err
	}
	m.credit = CheckEvery
	return nil
}

// Shortage returns how many bytes should be freed so that writes can continue
// for a while. It also makes the next Take ask the disk, which other programs
// may have filled.
func (m *Monitor) Shortage() int64 {
	m.mu.Lock()
	m.credit = 0
	m.mu.Unlock()
	return max(0, 2*PageReserve-m.Free())
}
