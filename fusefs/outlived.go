//go:build linux

package fusefs

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"graft/fusefs/internal/describe"
	"graft/fusefs/internal/tracker"
)

// maxClearedThreads bounds the size of outlivedCheck's cache.
const maxClearedThreads = 4096

// An outlivedCheck recognises processes that still have the database of an earlier
// mount open.
//
// Such a connection can open this mount's WAL without first making a request to the
// old file, which would fail. It would then add frames that it made from the old
// file's pages. /proc gives it away: the path of a file in a detached mount starts
// at that mount's root.
type outlivedCheck struct {
	name string // of the volume's file

	mu sync.Mutex // guards cleared; no other lock is taken under it
	// cleared caches the threads that had no file of an earlier mount open. They cannot
	// open one later.
	cleared map[uint32]bool
}

// openFileCounts counts a process's open files that are named like the volume's file or its WAL.
type openFileCounts struct {
	// outlived counts the databases of earlier mounts. The others do not include those.
	outlived        int
	databases, wals int
}

// checkWALOpener refuses a process that has the database of an earlier mount open.
// It allows one that also has more current databases than WALs open, because the
// request then probably comes from a new connection.
func (c *outlivedCheck) checkWALOpener(thread uint32) error {
	if files := c.countOpenFiles(thread); files.outlived > 0 && files.databases <= files.wals {
		return errOutlived(thread)
	}
	return nil
}

// checkUnlinker refuses a process that has only the database of an earlier mount open.
// If that connection changed its journal mode, it would delete a journal or a WAL
// that SQLite has yet to apply to the current file.
func (c *outlivedCheck) checkUnlinker(thread uint32) error {
	if files := c.countOpenFiles(thread); files.outlived > 0 && files.databases == 0 {
		return errOutlived(thread)
	}
	return nil
}

func errOutlived(thread uint32) error {
	return fmt.Errorf("%w: %s has it open from an earlier mount", tracker.ErrStale, describe.Processes([]int{int(thread)}))
}

// countOpenFiles returns zeros for a thread that is cleared, or that /proc does not show.
func (c *outlivedCheck) countOpenFiles(thread uint32) (files openFileCounts) {
	if thread == 0 || c.isCleared(thread) {
		return files
	}
	dir := fmt.Sprintf("/proc/%d/fd/", thread)
	descriptors, _ := os.ReadDir(dir)
	database := "/" + c.name
	for _, d := range descriptors {
		path, _ := os.Readlink(dir + d.Name()) // this does not touch the file
		files.add(path, database)
	}
	if files.outlived == 0 {
		c.markCleared(thread)
	}
	return files
}

// add counts an open file. database is the path of the volume's file from the mount's root.
func (f *openFileCounts) add(path, database string) {
	wal := database + tracker.WAL.Suffix()
	switch {
	case path == database:
		f.outlived++
	case strings.HasSuffix(path, database):
		f.databases++
	case strings.HasSuffix(path, wal) && path != wal:
		f.wals++
	}
}

func (c *outlivedCheck) isCleared(thread uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cleared[thread]
}

func (c *outlivedCheck) markCleared(thread uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cleared == nil || len(c.cleared) == maxClearedThreads {
		c.cleared = map[uint32]bool{}
	}
	c.cleared[thread] = true
}
