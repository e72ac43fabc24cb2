//go:build linux

package fusefs

import (
	"cmp"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
)

// This file has the two ways in which the volume's name gets another file.

// recreate brings back the file's hidden name, empty as after O_TRUNC.
func (m *Mount) recreate(in *fuse.CreateIn, h *handle, out *fuse.CreateOut) error {
	if m.opts.ReadOnly {
		return syscall.EROFS
	}
	m.awaitReleases()
	if !h.writes() {
		h.access = tracker.WriteOnly // so that its release commits the truncation
	}
	return m.withTrackerInWrite(func() error {
		err := m.replaceLocked(nil, func() *node {
			p := permissions{in.Mode & 0o7777, in.Uid, in.Gid}
			if m.memo.Dir.Mode&syscall.S_ISGID != 0 {
				p.GID = m.memo.Dir.GID
			}
			m.memo.File = m.opts.Ownership.ofFile(p)
			n := m.tree.add(m.tree.root, m.opts.Name, volumeRole)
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
	})
}

// renameOverVolume commits a side file's content, and makes its node the
// volume's, as that is the inode which the kernel moves to the name.
func (m *Mount) renameOverVolume(c fusedev.Caller, dirID uint64, name string) error {
	if m.opts.ReadOnly {
		return syscall.EROFS
	}
	if _, scratch := m.scratchNamed(dirID, name); scratch {
		return syscall.EXDEV
	}
	if err := m.awaitTurn(c, c.Dismiss); err != nil {
		return err
	}
	m.awaitReleases()
	if err := m.withTrackerInWrite(func() error { return m.adoptLocked(dirID, name) }); err != nil {
		return err
	}
	// The name has moved, so the rename must not fail now. A push that was
	// refused shows in the status, and at the file's next fsync.
	if err := m.awaitRemote(c); err != nil {
		m.log.Warn("the renamed file is not in the remote", "err", err)
	}
	return nil
}

func (m *Mount) adoptLocked(dirID uint64, name string) error {
	m.mu.Lock()
	from, err := m.entryLocked(dirID, name)
	var n *node
	if err == nil {
		n = from.dir.children[name]
	}
	movable := n != nil && n.backing == 0
	m.mu.Unlock()
	if err != nil || !movable {
		return cmp.Or[error](err, syscall.EXDEV)
	}
	source, err := m.side.open(from.path, os.O_RDONLY)
	if err != nil {
		return syscall.Errno(sideStatus(err))
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	fill := func(to io.WriterAt) (int64, error) { return info.Size(), copySparse(to, source, info.Size()) }
	err = m.replaceLocked(fill, func() *node {
		stat := info.Sys().(*syscall.Stat_t)
		m.memo.File = permissions{stat.Mode & 0o7777, stat.Uid, stat.Gid}
		m.memo.Modified = info.ModTime()
		m.closeNodeLocked(n)
		m.tree.unsynced = true
		return n
	})
	if err != nil {
		return err
	}
	m.strays.remove(from.path)
	if err := errors.Join(m.side.unlink(from.path, 0), m.saveMemo()); err != nil {
		m.log.Warn("tidying up after a rename", "err", err)
	}
	return nil
}

// copySparse writes a file's data, and skips its holes.
func copySparse(to io.WriterAt, source *os.File, size int64) error {
	buf := make([]byte, 1<<20)
	for offset := int64(0); offset < size; {
		start, err := source.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, syscall.ENXIO) {
			break
		}
		if err == nil {
			offset, err = source.Seek(start, unix.SEEK_HOLE)
		}
		if err == nil {
			_, err = io.CopyBuffer(io.NewOffsetWriter(to, start), io.NewSectionReader(source, start, offset-start), buf)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// replaceLocked gives the volume the content of fill, and then the node that
// successor returns, with mu held. Whoever has the old file open goes on
// reading what it was. It needs txMu.
func (m *Mount) replaceLocked(fill tracker.Filler, successor func() *node) error {
	m.mu.Lock()
	old := m.file
	m.mu.Unlock()
	err := m.tracker.Replace(func(past tracker.View) {
		m.mu.Lock()
		defer m.mu.Unlock()
		old.role = replacedRole
		old.past = past
	}, fill)

	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		if old.past != nil {
			old.past.Close()
		}
		old.role = volumeRole
		old.past = nil
		return err
	}
	m.memo.Modified = time.Now()
	m.memo.Changed = m.memo.Modified
	m.file = successor()
	m.file.role = volumeRole
	m.tree.link(m.file, m.tree.root, m.opts.Name)
	m.unseen.left = false
	for _, h := range m.handles {
		if h.node == m.file {
			m.trackLocked(h)
		}
	}
	if old.opens == 0 {
		m.closeNodeLocked(old)
	}
	return nil
}
