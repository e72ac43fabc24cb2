package tracker

import (
	"fmt"
	"sync/atomic"
)

// An Access is what a file was opened for.
type Access int

const (
	// ReadOnly cannot change the file.
	ReadOnly Access = iota
	// WriteOnly is never SQLite, which opens every file for reading too. The mount
	// also passes WriteOnly for other flags that SQLite never uses, such as O_EXCL.
	WriteOnly
	// ReadWrite may be SQLite.
	ReadWrite
)

// A Handle is one open file, which several descriptors may share.
type Handle struct {
	kind   Kind
	access Access
	// closedBy lists who has closed a descriptor of the handle. For a journal, the
	// list is cleared each time its writer changes the database.
	closedBy recentOwners

	// The next two fields are for a handle of a side file.

	side *sideFile
	// connection is true if SQLite opened the side file. Any other handle that can
	// write is a foreign writer.
	connection bool

	// The remaining fields are for a handle of the database.

	released bool
	// fenced is true once the handle's writes can no longer be committed, so that
	// they must be refused.
	fenced bool
	// pullsSeen is the value of handleSet.pulls when the handle's connection was last
	// known to have read the current content.
	pullsSeen uint64
	// flushed is true if a descriptor was closed after the handle's last write.
	flushed atomic.Bool
	// lockAtFlush is the state of SQLite's exclusive lock at that close.
	lockAtFlush atomic.Int32
}

// The values of Handle.lockAtFlush.
const (
	lockUnknown int32 = iota
	lockHeld
	lockFree
)

// Flush reports that a descriptor of the file was closed. This does not prove
// that the writer is gone, because a child process also closes the descriptors
// that it has inherited. Flush may run concurrently with events.
func (h *Handle) Flush(owner LockOwner) {
	h.closedBy.add(owner)
	h.flushed.Store(true)
}

// FlushedWithLock reports whether SQLite's exclusive lock was held at the last
// Flush. A connection unlocks before it closes the file, unless it is killed.
// FlushedWithLock may run concurrently with events.
func (h *Handle) FlushedWithLock(held bool) {
	if held {
		h.lockAtFlush.Store(lockHeld)
	} else {
		h.lockAtFlush.Store(lockFree)
	}
}

// Connection reports whether the tracker assumes that SQLite opened the side file.
func (h *Handle) Connection() bool { return h.connection }

// The methods below accept a nil handle, which stands for a change made by path.

func (h *Handle) seemsAlive() bool { return h != nil && !h.released && !h.flushed.Load() }

func (h *Handle) mayBeSQLite() bool { return h != nil && h.access == ReadWrite }

// forgetFlush is called for each change, which proves that the writer has
// outlived any earlier close.
func (h *Handle) forgetFlush() {
	if h != nil {
		h.flushed.Store(false)
		h.lockAtFlush.Store(lockUnknown)
	}
}

func (h *Handle) checkNotFenced() error {
	if h != nil && h.fenced {
		return fmt.Errorf("%w under this open file", ErrStale)
	}
	return nil
}
