//go:build linux

package fusefs

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"graft/internal/tracker"
)

// A connection that has outlived an earlier mount can open this mount's WAL with
// no question to the old file that would fail. It would then add frames that it
// made from the old file's pages. Its process tells on it: a file of a mount
// that is detached has a path that starts at that mount's root.

// mostCleared bounds the memory of threads that were looked at.
const mostCleared = 4096

// clearedThreads have no file of an earlier mount, and so never will.
type clearedThreads struct {
	mu      sync.Mutex // guards threads
	threads map[uint32]bool
}

func (c *clearedThreads) has(thread uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.threads[thread]
}

func (c *clearedThreads) add(thread uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.threads == nil || len(c.threads) == mostCleared {
		c.threads = map[uint32]bool{}
	}
	c.threads[thread] = true
}

// checkWALOpener refuses a process that has the database of an earlier mount open,
// unless it also has this mount's for a connection that lacks its WAL yet. Where
// the process cannot be seen, it is let in.
func (m *Mount) checkWALOpener(h *handle) error {
	if h.access != tracker.ReadWrite || h.pid == 0 || m.cleared.has(h.pid) {
		return nil
	}
	name := "/" + m.opts.Name
	var outlived, databases, wals int
	dir := fmt.Sprintf("/proc/%d/fd/", h.pid)
	descriptors, _ := os.ReadDir(dir)
	for _, d := range descriptors {
		// Reading these links does not touch what they point to.
		switch target, _ := os.Readlink(dir + d.Name()); {
		case target == name:
			outlived++
		case strings.HasSuffix(target, name):
			databases++
		case strings.HasSuffix(target, name+tracker.WAL.Suffix()) && target != name+tracker.WAL.Suffix():
			wals++
		}
	}
	if outlived == 0 {
		m.cleared.add(h.pid)
	} else if databases <= wals {
		return fmt.Errorf("%w: %s has it open from an earlier mount", tracker.ErrStale, describe([]int{int(h.pid)}))
	}
	return nil
}
