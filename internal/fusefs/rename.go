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
)

func (k *kernel) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	_, fromScratch := k.scratchNamed(in.NodeId, oldName)
	_, toScratch := k.scratchNamed(in.Newdir, newName)
	switch {
	case in.Flags&^unix.RENAME_NOREPLACE != 0:
		return fuse.EINVAL
	case k.namesVolume(in.NodeId, oldName):
		// Tools then copy, which leaves the volume where it is.
		return fuse.EXDEV
	case k.namesVolume(in.Newdir, newName):
		return k.status(k.renameOverVolume(in.NodeId, oldName))
	case fromScratch || toScratch:
		return k.status(k.renameScratch(in, oldName, newName))
	}
	return sideStatus(k.rename(in, oldName, newName))
}

func (m *Mount) rename(in *fuse.RenameIn, oldName, newName string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	from, err := m.entryLocked(in.NodeId, oldName)
	if err != nil {
		return err
	}
	to, err := m.entryLocked(in.Newdir, newName)
	if err != nil {
		return err
	}
	if err := unix.Renameat2(unix.AT_FDCWD, from.path, unix.AT_FDCWD, to.path, uint(in.Flags)); err != nil {
		return err
	}
	m.tree.unsynced = true
	if n := from.dir.children[oldName]; n != nil {
		m.tree.link(n, to.dir, newName)
	}
	return nil
}

// renameScratch allows SQLite's names to be renamed where they are not SQLite's.
func (m *Mount) renameScratch(in *fuse.RenameIn, oldName, newName string) error {
	m.txMu.Lock()
	defer m.txMu.Unlock()
	if ours, err := m.usesScratchLocked(); ours || err != nil {
		return cmp.Or[error](err, syscall.EXDEV)
	}
	if err := m.rename(in, oldName, newName); err != nil {
		return err
	}
	m.closeScratchLocked()
	return m.openScratchLocked()
}

// renameOverVolume commits a side file's content, and makes its node the
// volume's, as that is the inode which the kernel moves to the name.
func (m *Mount) renameOverVolume(dirID uint64, name string) error {
	if m.opts.ReadOnly {
		return syscall.EROFS
	}
	if _, scratch := m.scratchNamed(dirID, name); scratch {
		return syscall.EXDEV
	}
	m.awaitReleases()
	if err := m.voidJournal(); err != nil {
		return err
	}
	m.txMu.Lock()
	err := m.adoptLocked(dirID, name)
	m.txMu.Unlock()
	if err != nil {
		return err
	}
	// The name has moved, so the rename must not fail now. A push that was
	// refused shows in the status, and at the file's next fsync.
	if err := m.awaitRemote(); err != nil {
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
	source, err := os.OpenFile(from.path, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return cmp.Or[error](errnoOf(err), err)
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return cmp.Or[error](err, syscall.EPERM)
	}

	err = m.replaceLocked(func() error {
		if err := m.copyIn(source, info.Size()); err != nil {
			return err
		}
		if err := m.volume.Commit(nil); err != nil {
			return err
		}
		return m.volume.Persist()
	}, func() *node {
		stat := info.Sys().(*syscall.Stat_t)
		m.memo.File, m.memo.Modified = permissions{stat.Mode & 0o7777, stat.Uid, stat.Gid}, info.ModTime()
		m.closeNodeLocked(n)
		m.tree.unsynced = true
		return n
	})
	if err != nil {
		return err
	}
	if err := errors.Join(os.Remove(from.path), m.saveMemo()); err != nil {
		m.log.Warn("tidying up after a rename", "err", err)
	}
	return nil
}

func errnoOf(err error) error {
	var errno syscall.Errno
	if errors.As(err, &errno) {
		return errno
	}
	return nil
}

// copyIn writes a file's data, and skips its holes.
func (m *Mount) copyIn(source *os.File, size int64) error {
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
			_, err = io.CopyBuffer(io.NewOffsetWriter(m.volume, start), io.NewSectionReader(source, start, offset-start), buf)
		}
		if err != nil {
			return err
		}
	}
	return m.volume.Truncate(size)
}

// replaceLocked empties the volume for fill, and then gives it the node that
// successor returns, with mu held. Whoever has the old file open goes on
// reading what it was.
func (m *Mount) replaceLocked(fill func() error, successor func() *node) error {
	if err := m.lookLocked(glance); err != nil {
		return err
	}
	if m.journal.live {
		m.volume.Rollback()
	}
	if err := errors.Join(m.volume.Commit(nil), m.parkWALLocked(false)); err != nil {
		return err
	}
	past := m.volume.View()
	m.mu.Lock()
	old := m.file
	old.role, old.past = replacedRole, past
	m.mu.Unlock()

	m.database = unknown
	err := m.volume.Truncate(0)
	if err == nil {
		err = fill()
	}
	if err != nil {
		m.volume.Rollback()
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		old.role, old.past = volumeRole, nil
		past.Close()
		return err
	}
	m.memo.Modified, m.memo.Changed = time.Now(), time.Now()
	m.file, m.mask = successor(), nil
	m.file.role = volumeRole
	m.tree.link(m.file, m.tree.root, m.opts.Name)
	if old.opens == 0 {
		m.closeNodeLocked(old)
	}
	return nil
}
