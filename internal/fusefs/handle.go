//go:build linux

package fusefs

import (
	"errors"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// releaseLag bounds the wait for a RELEASE, which the kernel sends some time
// after close has returned. A FLUSH with none to follow came from a duplicate.
const releaseLag = 300 * time.Millisecond

// A handle is an open file, or a mapping of one. The mount's mu guards it.
type handle struct {
	node   *node
	pid    uint32
	writes bool
	// helper says that the daemon's own child has it, which holds nothing back.
	helper bool
	// closed says that a descriptor was closed, and closing that this may have
	// been the last one.
	closed, closing bool
}

func fdPath(f *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(f.Fd())) }

func writes(flags uint32) bool { return flags&syscall.O_ACCMODE != syscall.O_RDONLY }

func (k *kernel) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	h := &handle{pid: in.Pid, writes: writes(in.Flags), helper: k.helped.Load() > 0 && isHelper(in.Pid)}
	t, err := k.target(in.NodeId)
	switch {
	case err != nil:
		return sideStatus(err)
	case h.helper:
	case t.role != sideRole && h.writes && k.opts.ReadOnly:
		return fuse.EROFS
	case t.role == volumeRole && (h.writes || t.masked):
		k.awaitReleases()
	}
	if err := k.open(in.NodeId, h, out); err != nil {
		return sideStatus(err)
	}
	if t.isScratch && !h.helper {
		k.scratchOpened(t.scratch, out)
	}
	return fuse.OK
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
	if n.role == sideRole && (n.fd == nil || h.writes && !n.writable) {
		if err := m.openSideLocked(n, h.writes); err != nil {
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
	fd, err := openFile(path, syscall.O_RDWR)
	writable := err == nil
	if errors.Is(err, syscall.EACCES) && !mustWrite {
		fd, err = openFile(path, syscall.O_RDONLY)
	}
	if err != nil {
		return err
	}
	if n.writable = writable; n.fd == nil {
		n.fd = fd
		return nil
	}
	defer fd.Close()
	return unix.Dup3(int(fd.Fd()), int(n.fd.Fd()), unix.O_CLOEXEC)
}

// openFile spares a regular file the system calls by which os.OpenFile finds
// that it cannot be polled.
func openFile(path string, flags int) (*os.File, error) {
	fd, err := syscall.Open(path, flags|syscall.O_CLOEXEC|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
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
}

func (k *kernel) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	h := &handle{pid: in.Pid, writes: writes(in.Flags)}
	if k.namesVolume(in.NodeId, name) {
		return k.status(k.recreate(in, h, out))
	}
	if kind, ok := k.scratchNamed(in.NodeId, name); ok {
		return sideStatus(k.createScratch(kind, &out.OpenOut, func() error { return k.createSide(in, name, h, out) }))
	}
	return sideStatus(k.createSide(in, name, h, out))
}

func (m *Mount) createSide(in *fuse.CreateIn, name string, h *handle, out *fuse.CreateOut) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var fd *os.File
	n, err := m.makeLocked(&in.InHeader, name, syscall.S_IFREG|in.Mode, func(path string) (err error) {
		fd, err = openFile(path, syscall.O_RDWR|syscall.O_CREAT|syscall.O_EXCL)
		return err
	})
	if err == nil {
		n.fd, n.writable = fd, true
		err = m.announceLocked(n, &out.EntryOut)
	}
	if err != nil {
		_ = fd.Close() // also where it is nil
		return err
	}
	m.addHandleLocked(n, h, &out.OpenOut)
	return nil
}

// recreate brings back the file's hidden name, empty as after O_TRUNC.
func (m *Mount) recreate(in *fuse.CreateIn, h *handle, out *fuse.CreateOut) error {
	if m.opts.ReadOnly {
		return syscall.EROFS
	}
	m.awaitReleases()
	if err := m.voidJournal(); err != nil {
		return err
	}
	m.txMu.Lock()
	defer m.txMu.Unlock()
	err := m.replaceLocked(func() error { return nil }, func() *node {
		m.memo.File = permissions{in.Mode & 0o7777, in.Uid, in.Gid}
		n := m.tree.add(m.tree.root, m.opts.Name, volumeRole)
		h.writes = true // so that its release commits the truncation
		m.addHandleLocked(n, h, &out.OpenOut)
		return n
	})
	if err != nil {
		return err
	}
	if err := m.saveMemo(); err != nil {
		m.log.Warn("cannot keep the file's mode", "err", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.announceLocked(h.node, &out.EntryOut)
}

// Flush commits nothing: every close of a duplicate sends it, in the middle of
// any transaction.
func (k *kernel) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	if h := k.handles[in.Fh]; h != nil {
		h.closed, h.closing = true, true
	}
	return fuse.OK
}

// awaitReleases gives handles that seem closed the time to go, where that would
// commit something or lift the mask.
func (m *Mount) awaitReleases() {
	m.mu.Lock()
	defer m.mu.Unlock()
	waitsFor := func(h *handle) bool {
		return h.closing && h.node == m.file && (m.mask.hides() || h.writes && m.volume.Uncommitted())
	}
	if !m.anyHandleLocked(waitsFor) {
		return
	}
	expired := false
	timer := time.AfterFunc(releaseLag, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		expired = true
		m.changed.Broadcast()
	})
	defer timer.Stop()
	for !expired && m.anyHandleLocked(waitsFor) {
		m.changed.Wait()
	}
	for _, h := range m.handles {
		h.closing = h.closing && !expired
	}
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

func (m *Mount) hasWriterLocked() bool {
	return m.anyHandleLocked(func(h *handle) bool { return h.writes && h.node == m.file })
}

func (m *Mount) hasWriter() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.hasWriterLocked()
}

func every(*handle) bool { return true }

// busy reports whether a program has any file of the mount open.
func (m *Mount) busy() bool { return m.anyHandle(every) }

func (k *kernel) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	k.mu.Lock()
	h := k.handles[in.Fh]
	if h == nil {
		k.mu.Unlock()
		return
	}
	_, scratch := k.scratchOfLocked(h.node)
	commits := !h.helper && (scratch || h.writes && h.node == k.file)
	k.mu.Unlock()

	// Whoever sees the handle gone and takes txMu also sees the commit.
	if commits {
		k.txMu.Lock()
	}
	k.mu.Lock()
	delete(k.handles, in.Fh)
	if h.node.opens--; h.node.opens == 0 {
		k.closeNodeLocked(h.node)
	}
	idle, closed := !k.anyHandleLocked(every), !k.hasWriterLocked()
	unmask := k.unmaskLocked()
	k.changed.Broadcast()
	k.mu.Unlock()
	if commits {
		// A writer that opens the file now cannot write before txMu is released.
		if err := k.catchUpLocked(closed); err != nil && !errors.Is(err, errEnded) {
			k.log.Warn("cannot commit what was closed", "err", err)
		}
		k.unlockAndInvalidate()
	}
	unmask()
	if idle && !h.helper {
		k.volume.Nudge()
	}
}

// openGate undoes one m.gates++.
func (m *Mount) openGate() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.gates--
	m.changed.Broadcast()
}
