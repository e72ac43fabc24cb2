//go:build linux

package fusefs

import (
	"errors"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/mountstate"
)

// handle returns nil for an unknown id.
func (t *fileTable) handle(id uint64) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handles.get(id)
}

// inUse reports whether a program has any file of the mount open.
func (t *fileTable) inUse() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handles.inUse()
}

// openers returns the threads that opened the mount's files.
func (t *fileTable) openers() []int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handles.openers()
}

// open adds the handle to the node. A program waits here while the gate is closed.
// The helper does not, because the code that closed the gate may be waiting for it.
func (t *fileTable) open(id uint64, h *handle, out *fuse.OpenOut) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for !h.ofHelper && t.gateBlocksLocked(id) {
		t.changed.Wait()
	}
	n, err := t.nodeLocked(id)
	if err != nil {
		return err
	}
	if n.evicted || n.role == sideRole && n.parent == nil && n.fd == nil {
		return syscall.ESTALE // the kernel then looks the name up again
	}
	if n.role == sideRole && (n.fd == nil || h.canWrite() && !n.writable) {
		if err := t.openBackingLocked(n, h.canWrite()); err != nil {
			return err
		}
	}
	t.addHandleLocked(n, h, out)
	return nil
}

// openBackingLocked gives a side file's node its descriptor, or makes that writable.
func (t *fileTable) openBackingLocked(n *node, mustWrite bool) error {
	path, err := t.tree.path(n)
	if err != nil {
		return err
	}
	fd, writable, err := t.side.OpenToWriteIfAllowed(path)
	if err != nil {
		return err
	}
	if mustWrite && !writable {
		_ = fd.Close() // nothing was written
		return syscall.EACCES
	}
	n.writable = writable
	if n.fd == nil {
		n.fd = fd
		return nil
	}
	// Requests may be using n.fd without the mutex, so it is replaced in place.
	defer fd.Close()
	return unix.Dup3(int(fd.Fd()), int(n.fd.Fd()), unix.O_CLOEXEC)
}

func (t *fileTable) addHandleLocked(n *node, h *handle, out *fuse.OpenOut) {
	_, isSQLite := t.tree.sqliteKind(n)
	*out = t.handles.add(h, n, isSQLite)
	if n == t.tree.file {
		t.queueOpenLocked(h)
	}
}

// queueOpenLocked lets the tracker know of a handle of the volume's file.
func (t *fileTable) queueOpenLocked(h *handle) {
	if h.ofHelper || h.released {
		return
	}
	h.walOpens = t.externalWAL.walOpens
	t.queue = append(t.queue, queuedEvent{fileOpened, h})
}

// createSide creates a regular side file, and opens the handle on it.
func (t *fileTable) createSide(in *fuse.CreateIn, name string, h *handle, out *fuse.CreateOut) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var fd *os.File
	n, err := t.addSideLocked(&in.InHeader, name, syscall.S_IFREG|in.Mode, func(path string, p mountstate.Permissions) (err error) {
		fd, err = t.side.Create(path)
		if err != nil {
			return err
		}
		if err := initOpenFile(fd, p); err != nil {
			return errors.Join(err, t.side.Unlink(path, 0))
		}
		return nil
	})
	if err == nil {
		n.fd = fd
		n.writable = true
		err = t.attrs.answerLookup(n, &out.EntryOut)
	}
	if err != nil {
		_ = fd.Close() // closing a nil file is harmless
		return err
	}
	t.addHandleLocked(n, h, &out.OpenOut)
	return nil
}

// truncateSide is for side files that are not SQLite's.
func (t *fileTable) truncateSide(n *node, size int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.fd != nil && n.writable {
		return n.fd.Truncate(size)
	}
	path, err := t.tree.path(n)
	if err != nil {
		return err
	}
	f, err := t.side.Open(path, os.O_WRONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Truncate(size)
}
