//go:build linux

package fusefs

import (
	"log/slog"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
)

// A handle is an open file description. It lives until its last descriptor and its
// last mapping are gone. The first group of fields is fixed once the handle is in
// the table, and the file table's mutex guards the second.
type handle struct {
	node   *node
	pid    uint32 // the thread that opened it
	access tracker.Access
	// ofHelper says that the helper process has opened it. Such a handle delays no
	// pull or commit, and the tracker never hears of it.
	ofHelper bool

	wrote bool
	// flushed says that a descriptor has been closed. Duplicates may remain.
	flushed bool
	// expectsRelease says that the last descriptor or mapping may just have gone.
	expectsRelease bool
	// released says that the RELEASE request has been read.
	released bool
	// walOpens is the value of externalWAL.walOpens when the handle was opened.
	walOpens uint64

	// tracked is set once the tracker has heard of the handle.
	tracked atomic.Pointer[tracker.Handle]
}

// newHandle takes the flags of open(2).
func newHandle(pid, flags uint32) *handle {
	h := &handle{pid: pid, access: tracker.WriteOnly}
	switch {
	case flags&syscall.O_ACCMODE == syscall.O_RDONLY:
		h.access = tracker.ReadOnly
	case flags&syscall.O_ACCMODE == syscall.O_RDWR && flags&(syscall.O_EXCL|syscall.O_TRUNC|syscall.O_APPEND) == 0:
		h.access = tracker.ReadWrite
	}
	return h
}

func (h *handle) canWrite() bool { return h.access != tracker.ReadOnly }

// trackedHandle returns nil for a nil handle. Call it inside an event of the
// committer, which first delivers the handle's queued open.
func (h *handle) trackedHandle() *tracker.Handle {
	if h == nil {
		return nil
	}
	return h.tracked.Load()
}

// concernsTracker reports whether the tracker knows the handle, or is about to.
func (h *handle) concernsTracker() bool {
	return !h.ofHelper && (h.tracked.Load() != nil || h.node.role != sideRole)
}

// backingRegistry is the part of fusedev.Conn that sets up passthrough.
type backingRegistry interface {
	OpenBacking(*os.File) (fusedev.BackingID, error)
	CloseBacking(fusedev.BackingID)
}

// A handleTable is the open handles, and what their nodes need while they are
// open. It has no lock of its own: the file table's mutex guards it.
type handleTable struct {
	log      *slog.Logger
	backings backingRegistry // set before the first request
	// passthrough is false if the user has turned it off, or once the kernel has refused it.
	passthrough bool
	byID        map[uint64]*handle
	lastID      uint64
}

func newHandleTable(passthrough bool, log *slog.Logger) *handleTable {
	return &handleTable{log: log, passthrough: passthrough, byID: map[uint64]*handle{}}
}

// get returns nil for an unknown id.
func (t *handleTable) get(id uint64) *handle { return t.byID[id] }

// add opens the handle on the node, and returns the answer for the kernel. Only
// SQLite's side files use passthrough.
func (t *handleTable) add(h *handle, n *node, isSQLite bool) fuse.OpenOut {
	// The kernel requires all handles of an inode to agree on passthrough, so the
	// first one decides.
	if isSQLite && n.opens == 0 && t.passthrough {
		var err error
		n.backing, err = t.backings.OpenBacking(n.fd)
		if err != nil {
			t.passthrough = false
			t.log.Debug("no passthrough", "err", err)
		}
	}
	h.node = n
	n.opens++
	t.lastID++
	t.byID[t.lastID] = h
	out := fuse.OpenOut{Fh: t.lastID, OpenFlags: fuse.FOPEN_KEEP_CACHE}
	if n.backing != 0 {
		out.OpenFlags = fuse.FOPEN_PASSTHROUGH
		out.BackingID = int32(n.backing)
	}
	if isSQLite || h.ofHelper {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	return out
}

// remove reports whether the handle was still in the table.
func (t *handleTable) remove(id uint64) bool {
	h := t.byID[id]
	if h == nil {
		return false
	}
	delete(t.byID, id)
	h.node.opens--
	if h.node.opens == 0 {
		t.closeNode(h.node)
	}
	return true
}

// closeNode frees what a node needs only while it is open.
func (t *handleTable) closeNode(n *node) {
	if n.backing != 0 {
		t.backings.CloseBacking(n.backing)
	}
	if n.fd != nil {
		_ = n.fd.Close() // a writer learns of errors from fsync
	}
	if n.lastCommit != nil {
		n.lastCommit.Close()
		n.role = staleRole
	}
	n.fd = nil
	n.backing = 0
	n.lastCommit = nil
}

// all yields every handle, including the helper's.
func (t *handleTable) all(yield func(*handle) bool) {
	for _, h := range t.byID {
		if !yield(h) {
			return
		}
	}
}

// contains reports whether a program's handle matches. It ignores the helper's handles.
func (t *handleTable) contains(match func(*handle) bool) bool {
	for _, h := range t.byID {
		if !h.ofHelper && match(h) {
			return true
		}
	}
	return false
}

// inUse reports whether a program has any file open.
func (t *handleTable) inUse() bool { return t.contains(func(*handle) bool { return true }) }

// openers returns the threads of programs that opened the handles.
func (t *handleTable) openers() (threads []int) {
	for _, h := range t.byID {
		if !h.ofHelper {
			threads = append(threads, int(h.pid))
		}
	}
	return threads
}
