//go:build linux

package fusefs

import (
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft"
)

// cacheSeconds is how long the kernel trusts names and attributes. It is told
// of every change that it does not make itself.
const cacheSeconds = 24 * 60 * 60

func (m *Mount) attrLocked(n *node, out *fuse.Attr) error {
	if n.role == sideRole {
		var stat syscall.Stat_t
		path, err := m.pathLocked(n)
		if n.fd != nil {
			err = syscall.Fstat(int(n.fd.Fd()), &stat)
		} else if err == nil {
			err = syscall.Lstat(path, &stat)
		}
		out.FromStat(&stat)
		if out.Ino = n.id; n == m.tree.root {
			m.memo.Dir.fill(out, syscall.S_IFDIR)
		}
		return err
	}
	length := m.lengthLocked()
	if n.role == replacedRole {
		length = n.past.Length()
	}
	*out = fuse.Attr{Ino: n.id, Size: uint64(length), Blocks: uint64(m.volume.DataBytes()) / 512, Blksize: graft.PageSize}
	if n.parent != nil || m.single {
		out.Nlink = 1
	}
	m.memo.File.fill(out, syscall.S_IFREG)
	out.SetTimes(&m.memo.Accessed, &m.memo.Modified, &m.memo.Changed)
	return nil
}

func (m *Mount) lengthLocked() int64 {
	if m.shown != nil {
		return m.shown.size()
	}
	return m.volume.Length()
}

func (m *Mount) touch() {
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.memo.Modified, m.memo.Changed = now, now
}

// announceLocked answers a lookup with the node.
func (m *Mount) announceLocked(n *node, out *fuse.EntryOut) error {
	if err := m.attrLocked(n, &out.Attr); err != nil {
		return err
	}
	n.lookups++
	out.NodeId, out.EntryValid, out.AttrValid = n.id, cacheSeconds, cacheSeconds
	if n.role == volumeRole {
		// Until the kernel has this answer it has no inode, and drops the
		// invalidation of a pull that comes between. It must ask again.
		out.AttrValid = 0
	}
	return nil
}

func (k *kernel) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return sideStatus(k.getAttr(in.NodeId, out))
}

func (m *Mount) getAttr(id uint64, out *fuse.AttrOut) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.nodeLocked(id)
	if err != nil {
		return err
	}
	out.AttrValid = cacheSeconds
	return m.attrLocked(n, &out.Attr)
}

func (k *kernel) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	t, err := k.target(in.NodeId)
	if err != nil {
		return sideStatus(err)
	}
	if t.role != sideRole && k.opts.ReadOnly {
		return fuse.EROFS
	}
	if size, ok := in.GetSize(); ok {
		if status := k.truncate(t, int64(size)); !status.Ok() {
			return status
		}
	}
	if in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID|fuse.FATTR_ATIME|fuse.FATTR_MTIME) != 0 {
		if t.role == volumeRole || t.node == k.tree.root {
			err = k.setMemo(t.role == volumeRole, in)
		} else if t.role == sideRole {
			err = k.setSideAttr(t.node, in)
		}
	}
	if err == nil {
		err = k.getAttr(in.NodeId, out)
	}
	return sideStatus(err)
}

func (m *Mount) setSideAttr(n *node, in *fuse.SetAttrIn) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	path, err := m.pathLocked(n)
	flags := unix.AT_SYMLINK_NOFOLLOW
	if n.fd != nil {
		path, flags, err = fdPath(n.fd), 0, nil
	}
	if in.Valid&(fuse.FATTR_UID|fuse.FATTR_GID) != 0 && err == nil {
		uid, _ := in.GetUID() // -1 where it is not given
		gid, _ := in.GetGID()
		err = unix.Fchownat(unix.AT_FDCWD, path, int(int32(uid)), int(int32(gid)), flags)
	}
	if mode, ok := in.GetMode(); ok && err == nil {
		if info, statErr := os.Lstat(path); flags != 0 && statErr == nil && info.Mode()&os.ModeSymlink != 0 {
			return syscall.EOPNOTSUPP
		}
		err = unix.Chmod(path, mode)
	}
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) != 0 && err == nil {
		err = unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{timespec(in.GetATime()), timespec(in.GetMTime())}, flags)
	}
	return err
}

func timespec(t time.Time, given bool) unix.Timespec {
	if !given {
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
	return unix.NsecToTimespec(t.UnixNano())
}

// StatFs tells of the disk that takes the writes.
func (k *kernel) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var stat syscall.Statfs_t
	err := syscall.Statfs(k.volume.Dir(), &stat)
	out.FromStatfsT(&stat)
	return sideStatus(err)
}
