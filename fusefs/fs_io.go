//go:build linux

package fusefs

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
)

// A target is what a request needs of its node, so that it can go on without mu.
type target struct {
	node      *node
	role      role
	fd        *os.File
	past      tracker.View
	scratch   tracker.Kind
	isScratch bool
}

func (m *Mount) target(id uint64) (target, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.nodeLocked(id)
	if err != nil {
		return target{}, err
	}
	t := target{node: n, role: n.role, fd: n.fd, past: n.past}
	t.scratch, t.isScratch = m.scratchOfLocked(n)
	return t, nil
}

func (k *kernel) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	c := k.conn.Caller(interrupted, &in.InHeader)
	defer c.OnKill(c.Dismiss)()
	for {
		t, err := k.target(in.NodeId)
		if err != nil {
			return nil, sideStatus(err)
		}
		var n int
		switch t.role {
		case sideRole:
			n, err = t.fd.ReadAt(buf[:in.Size], int64(in.Offset))
		case replacedRole:
			n, err = t.past.ReadAt(buf[:in.Size], int64(in.Offset))
		default:
			n, err = k.tracker.ReadAt(buf[:in.Size], int64(in.Offset))
		}
		if now, _ := k.target(in.NodeId); now.role != t.role {
			continue // a rename came between
		}
		if err != nil && !errors.Is(err, io.EOF) {
			// Given a result too, go-fuse drops the status, and the reader sees the file's end.
			return nil, k.readStatus(err)
		}
		return fuse.ReadResultData(buf[:n]), fuse.OK
	}
}

func (k *kernel) Write(interrupted <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	k.mu.Lock()
	h := k.handles[in.Fh]
	if h != nil {
		h.wrote = true
		// A mapping writes back when it is undone, just before its RELEASE.
		h.closing = h.closed && in.WriteFlags&fuse.WRITE_CACHE != 0
	}
	k.mu.Unlock()
	t, err := k.target(in.NodeId)
	if err != nil {
		return 0, sideStatus(err)
	}
	offset := int64(in.Offset)
	var n int
	dropRest := func() {
		if n < len(data) && in.WriteFlags&fuse.WRITE_CACHE == 0 {
			k.dropRefused(in.NodeId, offset+int64(n), int64(len(data)-n))
		}
	}
	status := sideStatus
	if t.role == sideRole {
		n, err = t.fd.WriteAt(data, offset)
		if offset < magicSpan {
			k.noteStray(t)
		}
	} else {
		c := k.conn.Caller(interrupted, &in.InHeader)
		dismiss := func() {
			dropRest()
			c.Dismiss()
		}
		if err := k.awaitTurn(c, dismiss, offset, offset+int64(len(data))); err != nil {
			return 0, k.status(err)
		}
		err = k.changeFile(t.node, func() (err error) {
			n, err = k.tracker.Write(h.trackedHandle(), data, offset)
			return err
		})
		status = k.status
	}
	dropRest()
	if n > 0 {
		return uint32(n), fuse.OK
	}
	return 0, status(err)
}

// changeFile runs an event that changes the volume's file.
func (m *Mount) changeFile(n *node, event func() error) error {
	return m.withTrackerInWrite(func() error {
		switch t, err := m.target(n.id); {
		case err != nil:
			return err
		case t.role != volumeRole:
			return syscall.ESTALE
		case m.opts.ReadOnly:
			return syscall.EROFS
		}
		if err := event(); err != nil {
			return err
		}
		m.touch()
		return nil
	})
}

// truncate has no handle where it is done by path, or by O_TRUNC.
func (m *Mount) truncate(c fusedev.Caller, t target, h *handle, size int64) fuse.Status {
	switch {
	case t.role != sideRole:
		if err := m.awaitTurn(c, c.Dismiss, m.cuts(size)...); err != nil {
			return m.status(err)
		}
		return m.status(m.changeFile(t.node, func() error { return m.tracker.Truncate(h.trackedHandle(), size) }))
	case t.isScratch:
		return m.scratchStatus(m.truncateScratch(c, t.scratch, h, size))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if t.node.fd != nil && t.node.writable {
		return sideStatus(t.node.fd.Truncate(size))
	}
	path, err := m.pathLocked(t.node)
	if err != nil {
		return sideStatus(err)
	}
	f, err := m.side.open(path, os.O_WRONLY)
	if err != nil {
		return sideStatus(err)
	}
	defer f.Close()
	return sideStatus(f.Truncate(size))
}

func (k *kernel) Fsync(interrupted <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	t, err := k.target(in.NodeId)
	h := k.handle(in.Fh)
	switch {
	case err != nil:
		return sideStatus(err)
	case t.role == replacedRole || h == nil || h.helper:
		return fuse.OK
	case t.role == volumeRole || h.tracked.Load() != nil:
		ack, err := k.syncTracked(k.conn.Caller(interrupted, &in.InHeader), h)
		if ack != tracker.SyncFile || err != nil {
			return k.status(err)
		}
	}
	if t.isScratch {
		k.noteUnsynced()
	}
	return sideStatus(t.fd.Sync())
}

func (m *Mount) syncTracked(c fusedev.Caller, h *handle) (tracker.Ack, error) {
	if err := m.awaitTurn(c, c.Dismiss); err != nil {
		return tracker.Done, err
	}
	m.syncs.begun.Add(1)
	defer m.syncs.ended.Add(1)
	var ack tracker.Ack
	err := m.withTracker(func() (err error) {
		tracked := h.trackedHandle()
		if tracked == nil {
			return syscall.ESTALE
		}
		ack, err = m.tracker.Sync(tracked)
		return err
	})
	if err != nil {
		return ack, err
	}
	if err = m.acknowledge(c, ack); err != nil {
		_ = m.withTracker(func() error {
			m.tracker.SyncFailed(h.trackedHandle())
			return nil
		})
	}
	return ack, err
}

func (k *kernel) Fallocate(interrupted <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	t, err := k.target(in.NodeId)
	offset, length := int64(in.Offset), int64(in.Length)
	switch {
	case err != nil:
		return sideStatus(err)
	case t.role == sideRole:
		return sideStatus(unix.Fallocate(int(t.fd.Fd()), in.Mode, offset, length))
	case in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0:
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	punches := in.Mode&^unix.FALLOC_FL_KEEP_SIZE != 0
	var edges []int64
	if punches {
		edges = k.cuts(offset, offset+length)
	}
	c := k.conn.Caller(interrupted, &in.InHeader)
	if err := k.awaitTurn(c, c.Dismiss, edges...); err != nil {
		return k.status(err)
	}
	// It reserves nothing, as a page of zeros is a hole.
	h := k.handle(in.Fh)
	return k.status(k.changeFile(t.node, func() error {
		if in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			if err := k.tracker.Allocate(h.trackedHandle(), offset+length); err != nil {
				return err
			}
		}
		if !punches {
			return nil
		}
		return k.tracker.Punch(h.trackedHandle(), offset, length)
	}))
}

func (k *kernel) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	n, err := k.nodeLocked(in.NodeId)
	if err != nil {
		return sideStatus(err)
	}
	offset, found := int64(in.Offset), false
	switch {
	case n.role == sideRole:
		offset, err = n.fd.Seek(offset, int(in.Whence))
		found = true
	case offset < 0:
	case n.role == replacedRole || !k.tracker.ShowsVolume(): // it is always right to see no holes
		length := k.tracker.Length()
		if n.role == replacedRole {
			length = n.past.Length()
		}
		if found = offset < length; in.Whence == unix.SEEK_HOLE {
			offset = length
		}
	case in.Whence == unix.SEEK_HOLE:
		offset, found = k.volume.NextHole(offset)
	default:
		offset, found = k.volume.NextData(offset)
	}
	if !found {
		err = syscall.ENXIO
	}
	out.Offset = uint64(offset)
	return sideStatus(err)
}
