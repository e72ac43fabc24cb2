//go:build linux

package fusefs

import (
	"errors"
	"os"
	"strconv"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/tracker"
)

// A handle is an open file, or a mapping of one. The mount's mu guards it.
type handle struct {
	node   *node
	pid    uint32
	access tracker.Access
	// helper says that the daemon's own child has it, which holds nothing back.
	helper bool
	// closed says that a descriptor was closed, closing that this may have been
	// the last one, and released that it was.
	closed, closing, released bool
	wrote                     bool
	// walOpens is the mount's count when it was opened.
	walOpens uint64
	// tracked is set once the tracker has heard of it.
	tracked atomic.Pointer[tracker.Handle]
}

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

func (h *handle) writes() bool { return h.access != tracker.ReadOnly }

// trackedHandle needs txMu, and is nil for a nil handle.
func (h *handle) trackedHandle() *tracker.Handle {
	if h == nil {
		return nil
	}
	return h.tracked.Load()
}

func (m *Mount) handle(fh uint64) *handle {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.handles[fh]
}

func fdPath(f *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(f.Fd())) }

func (k *kernel) Open(interrupted <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	h := newHandle(in.Pid, in.Flags)
	h.helper = k.helped.Load() > 0 && isHelper(in.Pid)
	open := func() error { return k.open(in.NodeId, h, out) }
	if !h.helper {
		if err := k.awaitGate(k.conn.Caller(interrupted, &in.InHeader), in.NodeId); err != nil {
			return sideStatus(err)
		}
	}
	t, err := k.target(in.NodeId)
	switch {
	case err != nil:
		return sideStatus(err)
	case h.helper:
	case t.role != sideRole && h.writes() && k.opts.ReadOnly:
		return fuse.EROFS
	case t.role == volumeRole && (h.writes() || k.tracker.Patched()):
		k.awaitReleases()
	case t.isScratch && h.writes():
		return k.scratchStatus(k.openScratch(k.conn.Caller(interrupted, &in.InHeader), t.scratch, h, out, open))
	}
	return sideStatus(open())
}

func (m *Mount) open(id uint64, h *handle, out *fuse.OpenOut) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.gates > 0 && m.file.id == id && !h.helper && !m.ended {
		m.changed.Wait()
	}
	n, err := m.nodeLocked(id)
	if err != nil {
		return err
	}
	if n.evicted || n.role == sideRole && n.parent == nil && n.fd == nil {
		return syscall.ESTALE // the kernel then looks the name up again
	}
	if n.role == sideRole && (n.fd == nil || h.writes() && !n.writable) {
		if err := m.openSideLocked(n, h.writes()); err != nil {
			return err
		}
	}
	m.addHandleLocked(n, h, out)
	return nil
}

// openSideLocked gives the node a descriptor, or makes the one it has writable.
func (m *Mount) openSideLocked(n *node, mustWrite bool) error {
	path, err := m.pathLocked(n)
	if err != nil {
		return err
	}
	fd, writable, err := m.side.openToWriteIfAllowed(path)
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
	defer fd.Close()
	return unix.Dup3(int(fd.Fd()), int(n.fd.Fd()), unix.O_CLOEXEC)
}

func (m *Mount) addHandleLocked(n *node, h *handle, out *fuse.OpenOut) {
	// All open files of one inode must agree on passthrough.
	if _, scratch := m.scratchOfLocked(n); scratch && n.opens == 0 && !m.noPassthrough.Load() {
		var err error
		if n.backing, err = m.conn.OpenBacking(n.fd); err != nil {
			m.noPassthrough.Store(true)
			m.log.Debug("no passthrough", "err", err)
		}
	}
	h.node = n
	n.opens++
	m.lastFh++
	m.handles[m.lastFh] = h
	*out = fuse.OpenOut{Fh: m.lastFh, OpenFlags: fuse.FOPEN_KEEP_CACHE}
	if n.backing != 0 {
		out.OpenFlags, out.BackingID = fuse.FOPEN_PASSTHROUGH, int32(n.backing)
	}
	if _, scratch := m.scratchOfLocked(n); scratch || h.helper {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	if n == m.file {
		m.trackLocked(h)
	}
}

// trackLocked tells the tracker of a handle of the volume's file.
func (m *Mount) trackLocked(h *handle) {
	if h.helper || h.released {
		return
	}
	h.walOpens = m.unseen.walOpens
	m.queueLocked(func() error {
		m.mu.Lock()
		current := h.node == m.file
		m.mu.Unlock()
		if !current {
			return nil
		}
		tracked, err := m.tracker.Open(tracker.Database, h.access)
		h.tracked.Store(tracked)
		return err
	})
}

func (k *kernel) Create(interrupted <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	h := newHandle(in.Pid, in.Flags)
	if k.namesVolume(in.NodeId, name) {
		return k.status(k.recreate(in, h, out))
	}
	create := func() error { return k.createSide(in, name, h, out) }
	if kind, ok := k.scratchNamed(in.NodeId, name); ok && h.writes() {
		return k.scratchStatus(k.openScratch(k.conn.Caller(interrupted, &in.InHeader), kind, h, &out.OpenOut, create))
	}
	return sideStatus(create())
}

func (m *Mount) createSide(in *fuse.CreateIn, name string, h *handle, out *fuse.CreateOut) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var fd *os.File
	n, err := m.makeLocked(&in.InHeader, name, syscall.S_IFREG|in.Mode, func(path string, p permissions) (err error) {
		if fd, err = m.side.create(path); err != nil {
			return err
		}
		if err := ownByFD(fd, p); err != nil {
			return errors.Join(err, m.side.unlink(path, 0))
		}
		return nil
	})
	if err == nil {
		n.fd = fd
		n.writable = true
		err = m.announceLocked(n, &out.EntryOut)
	}
	if err != nil {
		_ = fd.Close() // also where it is nil
		return err
	}
	m.addHandleLocked(n, h, &out.OpenOut)
	return nil
}

func (m *Mount) anyHandleLocked(match func(*handle) bool) bool {
	for _, h := range m.handles {
		if !h.helper && match(h) {
			return true
		}
	}
	return false
}

func (m *Mount) anyHandle(match func(*handle) bool) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.anyHandleLocked(match)
}

func every(*handle) bool { return true }

// busy reports whether a program has any file of the mount open.
func (m *Mount) busy() bool { return m.anyHandle(every) }

// openGate undoes one m.gates++.
func (m *Mount) openGate() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.gates--
	m.changed.Broadcast()
}
