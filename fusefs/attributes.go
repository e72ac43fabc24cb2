//go:build linux

package fusefs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft"
)

// cacheSeconds is how long the kernel trusts names and attributes. It is told
// of every change that it does not make itself.
const cacheSeconds = 24 * 60 * 60

// A connection that outlives its mount reaches the next mount's journals by their
// path, and reads the old file from the kernel's cache. But SQLite asks for a file's
// length before it trusts it. So the kernel keeps the attributes of SQLite's files
// only briefly, and after that the question fails.
const (
	attributeLife = 100 * time.Millisecond
	// attributesGone allows for the kernel's coarse clock.
	attributesGone = attributeLife + 25*time.Millisecond
)

func (m *Mount) attributeLifeLocked(n *node) time.Duration {
	if _, scratch := m.scratchOfLocked(n); scratch || n.role != sideRole || n.parent == nil && n != m.tree.root {
		return attributeLife
	}
	return cacheSeconds * time.Second
}

func (m *Mount) sideAttrLocked(n *node, out *fuse.Attr) error {
	var stat unix.Stat_t
	path, err := m.pathLocked(n)
	if n.fd != nil {
		err = unix.Fstat(int(n.fd.Fd()), &stat)
	} else if err == nil {
		stat, err = m.side.lstat(path)
	}
	*out = fuse.Attr{
		Ino: m.tree.inode(n), Size: uint64(stat.Size), Blocks: uint64(stat.Blocks), Blksize: uint32(stat.Blksize),
		Mode: stat.Mode, Nlink: uint32(stat.Nlink), Owner: fuse.Owner{Uid: stat.Uid, Gid: stat.Gid},
	}
	out.SetTimes(new(time.Unix(stat.Atim.Unix())), new(time.Unix(stat.Mtim.Unix())), new(time.Unix(stat.Ctim.Unix())))
	if n == m.tree.root {
		m.memo.Dir.fill(out, syscall.S_IFDIR)
	}
	m.shareLocked(n, out)
	return err
}

func (m *Mount) attrLocked(n *node, out *fuse.Attr) error {
	if n.role == sideRole {
		return m.sideAttrLocked(n, out)
	}
	length := m.tracker.Length()
	if n.role == replacedRole {
		length = n.past.Length()
	}
	*out = fuse.Attr{Ino: m.tree.inode(n), Size: uint64(length), Blocks: uint64(m.volume.DataBytes()) / 512, Blksize: graft.PageSize}
	if n.parent != nil || m.single {
		out.Nlink = 1
	}
	m.memo.File.fill(out, syscall.S_IFREG)
	out.SetTimes(&m.memo.Accessed, &m.memo.Modified, &m.memo.Changed)
	return nil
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
	out.NodeId = n.id
	out.EntryValid = cacheSeconds
	out.SetAttrTimeout(m.attributeLifeLocked(n))
	if n.role == volumeRole {
		// Until the kernel has this answer it has no inode, and drops the
		// invalidation of a pull that comes between. It must ask again.
		out.SetAttrTimeout(0)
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
	out.SetTimeout(m.attributeLifeLocked(n))
	return m.attrLocked(n, &out.Attr)
}

func (k *kernel) SetAttr(interrupted <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	t, err := k.target(in.NodeId)
	if err != nil {
		return sideStatus(err)
	}
	if k.helped.Load() > 0 && isHelper(in.Pid) { // it only wants the kernel's event
		return sideStatus(k.getAttr(in.NodeId, out))
	}
	if t.role != sideRole && k.opts.ReadOnly {
		return fuse.EROFS
	}
	if size, ok := in.GetSize(); ok {
		var h *handle
		if fh, ok := in.GetFh(); ok {
			h = k.handle(fh)
		}
		if status := k.truncate(k.conn.Caller(interrupted, &in.InHeader), t, h, int64(size)); !status.Ok() {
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
	at := func(call func(dir int, name string) error) error { return m.side.at(path, call) }
	chmod := func(mode uint32) error { return m.side.chmod(path, mode) }
	if n.fd != nil { // it may have no name
		err = nil
		flags = 0
		at = func(call func(dir int, name string) error) error { return call(unix.AT_FDCWD, fdPath(n.fd)) }
		chmod = func(mode uint32) error { return unix.Fchmod(int(n.fd.Fd()), mode) }
	}
	if in.Valid&(fuse.FATTR_UID|fuse.FATTR_GID) != 0 && err == nil {
		uid, _ := in.GetUID() // -1 where it is not given
		gid, _ := in.GetGID()
		err = at(func(dir int, name string) error {
			return unix.Fchownat(dir, name, int(int32(uid)), int(int32(gid)), flags)
		})
	}
	if mode, ok := in.GetMode(); ok && err == nil {
		err = chmod(mode)
	}
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) != 0 && err == nil {
		times := []unix.Timespec{timespec(in.GetATime()), timespec(in.GetMTime())}
		err = at(func(dir int, name string) error { return unix.UtimesNanoAt(dir, name, times, flags) })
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
	if k.isEnded() {
		return fuse.Status(errEnded) // which is how a dead mount is known
	}
	var stat syscall.Statfs_t
	err := syscall.Statfs(k.volume.Dir(), &stat)
	out.FromStatfsT(&stat)
	return sideStatus(err)
}
