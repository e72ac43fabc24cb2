package replica

import (
	"fmt"
	"math"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A full disk is fatal to the index, so pages stop short of filling it.
const (
	// pageReserve is what pages leave free. Commits of what was written, and
	// the record of a push that frees space, draw on it.
	pageReserve = 32 << 20
	// indexReserve is what must be free for the index to be opened or written.
	indexReserve = 6 << 20
	// spaceCredit is how much may be written between two looks at the disk.
	spaceCredit = 1 << 20
)

// space watches the room on the store's disk.
type space struct {
	fs  vfs.FS
	dir string

	mu     sync.Mutex // guards credit
	credit int64
}

func (s *space) free() int64 {
	usage, err := s.fs.GetDiskUsage(s.dir)
	if err != nil {
		return math.MaxInt64 // the write itself will tell
	}
	return int64(min(usage.AvailBytes, math.MaxInt64))
}

func (s *space) need(n int64) error {
	if s.free() < n {
		return fmt.Errorf("%s has less than %d MiB free: %w", s.dir, n>>20, syscall.ENOSPC)
	}
	return nil
}

// take asks for room for n bytes of pages.
func (s *space) take(n int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.credit -= n; s.credit >= 0 {
		return nil
	}
	s.credit = 0
	if err := s.need(pageReserve + n); err != nil {
		return err
	}
	s.credit = spaceCredit
	return nil
}

// shortage returns how many bytes should be freed for writes to go on a while.
func (s *space) shortage() int64 {
	s.mu.Lock()
	s.credit = 0 // others use the disk too
	s.mu.Unlock()
	return max(0, 2*pageReserve-s.free())
}
