//go:build linux

package fusefs

import (
	"cmp"
	"errors"
	"hash/fnv"
	"io/fs"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/tracker"
)

func (k *kernel) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	e, err := k.entryLocked(in.NodeId, name)
	if err != nil {
		return sideStatus(err)
	}
	n := e.dir.children[name]
	if n == nil {
		if _, err := k.side.lstat(e.path); e.ofVolume || errors.Is(err, fs.ErrNotExist) {
			out.EntryValid = cacheSeconds // with no node: the name is free
			return fuse.OK
		} else if err != nil {
			return sideStatus(err)
		}
		n = k.tree.add(e.dir, name, sideRole)
	}
	return sideStatus(k.announceLocked(n, out))
}

// OpenDir tells the kernel to open directories without asking.
func (*kernel) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.ENOSYS }

// ReadDir orders the names by their hashes, which serve as offsets that stay
// true while others come and go.
func (k *kernel) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	e, err := k.entryLocked(in.NodeId, ".")
	if err != nil {
		return sideStatus(err)
	}
	found, err := k.side.names(e.path, 0)
	if err != nil {
		return sideStatus(err)
	}
	entries := []fuse.DirEntry{
		{Name: ".", Mode: syscall.S_IFDIR, Ino: k.tree.inode(e.dir), Off: 1},
		{Name: "..", Mode: syscall.S_IFDIR, Ino: k.tree.inode(cmp.Or(e.dir.parent, e.dir)), Off: 2},
	}
	add := func(name string) {
		hash := fnv.New64a()
		hash.Write([]byte(name))
		entry := fuse.DirEntry{Name: name, Off: hash.Sum64()>>2 + 3}
		entry.Ino = entry.Off
		if n := e.dir.children[name]; n != nil {
			entry.Ino = k.tree.inode(n)
		}
		entries = append(entries, entry)
	}
	for _, name := range found {
		add(name)
	}
	if k.file.parent == e.dir {
		add(k.opts.Name)
	}
	slices.SortFunc(entries, func(a, b fuse.DirEntry) int { return cmp.Compare(a.Off, b.Off) })
	for _, entry := range entries {
		if entry.Off > in.Offset && !out.AddDirEntry(entry) {
			break
		}
	}
	return fuse.OK
}

func (k *kernel) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	k.mu.Lock()
	e, err := k.entryLocked(in.NodeId, ".")
	needed := e.dir != k.tree.root || k.tree.unsynced
	if e.dir == k.tree.root {
		k.tree.unsynced = false
	}
	k.mu.Unlock()
	if err == nil && needed {
		if err = k.side.syncDir(e.path); err != nil {
			k.noteUnsynced()
		}
	}
	return sideStatus(err)
}

func (m *Mount) noteUnsynced() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tree.unsynced = true
}

// makeLocked adds the side entry that make makes. Its type is in mode.
func (m *Mount) makeLocked(in *fuse.InHeader, name string, mode uint32, make func(path string, p permissions) error) (*node, error) {
	e, err := m.entryLocked(in.NodeId, name)
	if err != nil {
		return nil, err
	}
	_, scratch := m.scratchNamed(in.NodeId, name)
	if e.ofVolume || scratch && mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, syscall.EPERM
	}
	p, err := m.permissionsForLocked(in, mode)
	if err != nil {
		return nil, err
	}
	if err := make(e.path, p); err != nil {
		return nil, err
	}
	m.tree.unsynced = m.tree.unsynced || !scratch
	return m.tree.add(e.dir, name, sideRole), nil
}

func (m *Mount) make(in *fuse.InHeader, name string, mode uint32, out *fuse.EntryOut, make func(dir int, name string) error) fuse.Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.makeLocked(in, name, mode, func(path string, p permissions) error {
		if err := m.side.at(path, make); err != nil {
			return err
		}
		err := m.ownByPath(path, p, mode&syscall.S_IFMT == syscall.S_IFLNK)
		if err != nil && m.side.unlink(path, 0) != nil {
			_ = m.side.unlink(path, unix.AT_REMOVEDIR) // the first error says more
		}
		return err
	})
	if err == nil {
		err = m.announceLocked(n, out)
	}
	return sideStatus(err)
}

func (k *kernel) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return k.make(&in.InHeader, name, syscall.S_IFDIR|in.Mode, out, func(dir int, name string) error { return unix.Mkdirat(dir, name, 0o700) })
}

func (k *kernel) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if kind := in.Mode & syscall.S_IFMT; kind == syscall.S_IFCHR || kind == syscall.S_IFBLK {
		return fuse.EPERM
	}
	return k.make(&in.InHeader, name, in.Mode, out, func(dir int, name string) error { return unix.Mknodat(dir, name, in.Mode, 0) })
}

func (k *kernel) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return k.make(in, name, syscall.S_IFLNK, out, func(dir int, name string) error { return unix.Symlinkat(target, dir, name) })
}

// Link refuses, as file systems without hard links do.
func (*kernel) Link(<-chan struct{}, *fuse.LinkIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (k *kernel) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	k.mu.Lock()
	defer k.mu.Unlock()
	var path string
	n, err := k.nodeLocked(in.NodeId)
	if err == nil {
		path, err = k.pathLocked(n)
	}
	if err != nil {
		return nil, sideStatus(err)
	}
	target, err := k.side.readlink(path)
	return target, sideStatus(err)
}

func (k *kernel) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return sideStatus(k.remove(in.NodeId, name, unix.AT_REMOVEDIR))
}

func (k *kernel) Unlink(interrupted <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if kind, ok := k.scratchNamed(in.NodeId, name); ok {
		return k.scratchStatus(k.unlinkScratch(k.conn.Caller(interrupted, in), kind, in.Pid))
	}
	return sideStatus(k.remove(in.NodeId, name, 0))
}

// remove takes the flags of unlinkat(2). It only hides the volume's file, until
// that is made or mounted again.
func (m *Mount) remove(dirID uint64, name string, flags int) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	e, err := m.entryLocked(dirID, name)
	switch {
	case err == nil && !e.ofVolume:
		err = m.side.unlink(e.path, flags)
	case err == nil && m.opts.ReadOnly:
		err = syscall.EROFS
	case err == nil:
		m.queueLocked(func() error {
			_, err := m.tracker.Unlink(tracker.Database)
			return err
		})
	}
	if err == nil {
		m.tree.unlink(e.dir.children[name])
		m.strays.remove(e.path)
		_, scratch := m.scratchNamed(dirID, name)
		m.tree.unsynced = m.tree.unsynced || !scratch
	}
	return err
}
