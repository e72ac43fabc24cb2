//go:build linux

package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/tracker"
)

func (k *kernel) Rename(interrupted <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	_, fromScratch := k.scratchNamed(in.NodeId, oldName)
	_, toScratch := k.scratchNamed(in.Newdir, newName)
	switch {
	case in.Flags&^unix.RENAME_NOREPLACE != 0:
		return fuse.EINVAL
	case k.namesVolume(in.NodeId, oldName):
		// Tools then copy, which leaves the volume where it is.
		return fuse.EXDEV
	case k.namesVolume(in.Newdir, newName):
		return k.status(k.renameOverVolume(k.conn.Caller(interrupted, &in.InHeader), in.NodeId, oldName))
	case fromScratch || toScratch:
		return k.scratchStatus(k.renameScratch(in, oldName, newName))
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
	if err := m.side.rename(from.path, to.path, uint(in.Flags)); err != nil {
		return err
	}
	m.tree.unsynced = true
	m.strays.rename(from.path, to.path)
	if n := from.dir.children[oldName]; n != nil {
		m.tree.link(n, to.dir, newName)
	}
	return nil
}

// renameScratch is a rename from or to one of SQLite's names, which only a regular
// file may have. All that can refuse it comes before it is made.
func (m *Mount) renameScratch(in *fuse.RenameIn, oldName, newName string) error {
	from, leaves := m.scratchNamed(in.NodeId, oldName)
	to, arrives := m.scratchNamed(in.Newdir, newName)
	var freed []tracker.Kind
	if leaves {
		freed = append(freed, from)
	}
	if arrives {
		freed = append(freed, to)
	}
	if err := m.checkRegular(in.NodeId, oldName); err != nil {
		return err
	}
	for _, kind := range freed {
		if err := m.prepareUnlink(kind); err != nil {
			return err
		}
	}
	return m.withTracker(func() error {
		for _, kind := range freed {
			if err := m.tracker.CheckUnlink(kind); err != nil {
				return err
			}
		}
		if err := m.rename(in, oldName, newName); err != nil {
			return err
		}
		var err error
		if leaves {
			_, err = m.tracker.Unlinked(from)
		}
		if arrives {
			err = errors.Join(err, m.tracker.Arrive(to))
		}
		if err != nil { // the name has moved, so the rename must not fail now
			m.log.Warn("cannot follow the rename of a file of SQLite's", "err", err)
		}
		return nil
	})
}

func (m *Mount) checkRegular(dirID uint64, name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	e, err := m.entryLocked(dirID, name)
	if err != nil {
		return err
	}
	stat, err := m.side.lstat(e.path)
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return syscall.EPERM
	}
	return err
}
