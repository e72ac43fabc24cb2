//go:build linux

package fusefs

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/internal/replica"
)

// A target is what a request needs of its node, so that it can go on without mu.
type target struct {
	node      *node
	role      role
	fd        *os.File
	past      *replica.View
	scratch   scratchKind
	isScratch bool
	masked    bool
}

func (m *Mount) target(id uint64) (target, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.nodeLocked(id)
	if err != nil {
		return target{}, err
	}
	t := target{node: n, role: n.role, fd: n.fd, past: n.past, masked: m.mask.hides()}
	t.scratch, t.isScratch = m.scratchOfLocked(n)
	return t, nil
}

func (k *kernel) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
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
			n, err = k.readFile(buf[:in.Size], int64(in.Offset))
		}
		if now, _ := k.target(in.NodeId); now.role != t.role {
			continue // a rename came between
		}
		if err != nil && !errors.Is(err, io.EOF) {
			// Given a result too, go-fuse drops the status, and the reader sees the file's end.
			return nil, k.status(err)
		}
		return fuse.ReadResultData(buf[:n]), fuse.OK
	}
}

func (k *kernel) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	k.mu.Lock()
	if h := k.handles[in.Fh]; h != nil {
		// A mapping writes back when it is undone, just before its RELEASE.
		h.closing = h.closed && in.WriteFlags&fuse.WRITE_CACHE != 0
	}
	k.mu.Unlock()
	t, err := k.target(in.NodeId)
	if err != nil {
		return 0, sideStatus(err)
	}
	var n int
	status := sideStatus
	if t.role == sideRole {
		n, err = t.fd.WriteAt(data, int64(in.Offset))
	} else {
		n, err = k.writeFile(t.node, data, int64(in.Offset))
		status = k.status
	}
	if n > 0 {
		return uint32(n), fuse.OK
	}
	return 0, status(err)
}

func (m *Mount) truncate(t target, size int64) fuse.Status {
	switch {
	case t.role != sideRole:
		return m.status(m.truncateFile(t.node, size))
	case t.isScratch:
		return m.status(m.truncateScratch(t.scratch, size))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if t.node.fd != nil && t.node.writable {
		return sideStatus(t.node.fd.Truncate(size))
	}
	path, err := m.pathLocked(t.node)
	if err == nil {
		err = os.Truncate(path, size)
	}
	return sideStatus(err)
}

func (k *kernel) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	t, err := k.target(in.NodeId)
	switch {
	case err != nil:
		return sideStatus(err)
	case t.role == replacedRole || k.helped.Load() > 0 && isHelper(in.Pid):
		return fuse.OK
	case t.role == volumeRole:
		return k.status(k.syncFile(t.node))
	case t.isScratch:
		if handled, err := k.syncScratch(t.scratch); handled || err != nil {
			return k.status(err)
		}
		k.noteUnsynced()
	}
	return sideStatus(t.fd.Sync())
}

func (k *kernel) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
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
	return k.status(k.allocateFile(t.node, offset, length, in.Mode&^unix.FALLOC_FL_KEEP_SIZE != 0, in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0))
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
	case n.role == replacedRole || k.shown != nil: // it is always right to see no holes
		length := k.lengthLocked()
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
