//go:build linux

package fusefs

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"graft/fusefs/internal/tracker"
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

// openFiles counts what a process has open that is named like the volume's file.
type openFiles struct {
	// outlived are databases of an earlier mount.
	outlived        int
	databases, wals int
}

// filesOf finds nothing where the process cannot be seen.
func (m *Mount) filesOf(thread uint32) (files openFiles) {
	if thread == 0 || m.cleared.has(thread) {
		return files
	}
	name := "/" + m.opts.Name
	dir := fmt.Sprintf("/proc/%d/fd/", thread)
	descriptors, _ := os.ReadDir(dir)
	for _, d := range descriptors {
		// Reading these links does not touch what they point to.
		switch target, _ := os.Readlink(dir + d.Name()); {
		case target == name:
			files.outlived++
		case strings.HasSuffix(target, name):
			files.databases++
		case strings.HasSuffix(target, name+tracker.WAL.Suffix()) && target != name+tracker.WAL.Suffix():
			files.wals++
		}
	}
	if files.outlived == 0 {
		m.cleared.add(thread)
	}
	return files
}

func errOutlived(thread uint32) error {
	return fmt.Errorf("%w: %s has it open from an earlier mount", tracker.ErrStale, describe([]int{int(thread)}))
}

// checkWALOpener refuses a process that has the database of an earlier mount open,
// unless it also has this mount's for a connection that lacks its WAL yet.
func (m *Mount) checkWALOpener(h *handle) error {
	if h.access != tracker.ReadWrite {
		return nil
	}
	if files := m.filesOf(h.pid); files.outlived > 0 && files.databases <= files.wals {
		return errOutlived(h.pid)
	}
	return nil
}

// checkUnlinker keeps such a process from deleting a journal or a WAL that SQLite
// has yet to apply, as it would in changing its journal mode.
func (m *Mount) checkUnlinker(thread uint32) error {
	if cause := m.withheldCause(); cause != tracker.UnappliedJournal && cause != tracker.UnappliedWAL {
		return nil
	}
	if files := m.filesOf(thread); files.outlived > 0 && files.databases == 0 {
		return errOutlived(thread)
	}
	return nil
}
