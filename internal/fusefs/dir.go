//go:build linux

package fusefs

import (
	"cmp"
	"errors"
	"hash/fnv"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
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
		if _, err := os.Lstat(e.path); e.ofVolume || errors.Is(err, fs.ErrNotExist) {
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
	e, err := k.entryLocked(in.NodeId, "")
	if err != nil {
		return sideStatus(err)
	}
	found, err := os.ReadDir(e.path)
	if err != nil {
		return sideStatus(err)
	}
	entries := []fuse.DirEntry{
		{Name: ".", Mode: syscall.S_IFDIR, Ino: e.dir.id, Off: 1},
		{Name: "..", Mode: syscall.S_IFDIR, Ino: cmp.Or(e.dir.parent, e.dir).id, Off: 2},
	}
	add := func(name string) {
		hash := fnv.New64a()
		hash.Write([]byte(name))
		entry := fuse.DirEntry{Name: name, Off: hash.Sum64()>>2 + 3}
		if entry.Ino = entry.Off; e.dir.children[name] != nil {
			entry.Ino = e.dir.children[name].id
		}
		entries = append(entries, entry)
	}
	for _, f := range found {
		add(f.Name())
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
	e, err := k.entryLocked(in.NodeId, "")
	needed := e.dir != k.tree.root || k.tree.unsynced
	if e.dir == k.tree.root {
		k.tree.unsynced = false
	}
	k.mu.Unlock()
	if err == nil && needed {
		if err = syncDir(e.path); err != nil {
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

// makeLocked makes a side entry that belongs to the caller and has the mode.
func (m *Mount) makeLocked(in *fuse.InHeader, name string, mode uint32, make func(path string) error) (*node, error) {
	e, err := m.entryLocked(in.NodeId, name)
	if err != nil {
		return nil, err
	}
	_, scratch := m.scratchNamed(in.NodeId, name)
	if e.ofVolume || scratch && mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, syscall.EPERM
	}
	if err := make(e.path); err != nil {
		return nil, err
	}
	if int(in.Uid) != ownUID && ownUID == 0 {
		err = os.Lchown(e.path, int(in.Uid), int(in.Gid))
	}
	if err == nil && mode&syscall.S_IFMT != syscall.S_IFLNK {
		err = syscall.Chmod(e.path, mode&0o7777) // whatever the daemon's umask
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(e.path))
	}
	m.tree.unsynced = m.tree.unsynced || !scratch
	return m.tree.add(e.dir, name, sideRole), nil
}

var ownUID = os.Geteuid()

func (m *Mount) make(in *fuse.InHeader, name string, mode uint32, out *fuse.EntryOut, make func(path string) error) fuse.Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.makeLocked(in, name, mode, make)
	if err == nil {
		err = m.announceLocked(n, out)
	}
	return sideStatus(err)
}

func (k *kernel) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return k.make(&in.InHeader, name, syscall.S_IFDIR|in.Mode, out, func(path string) error { return syscall.Mkdir(path, 0o700) })
}

func (k *kernel) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if kind := in.Mode & syscall.S_IFMT; kind == syscall.S_IFCHR || kind == syscall.S_IFBLK {
		return fuse.EPERM
	}
	return k.make(&in.InHeader, name, in.Mode, out, func(path string) error { return syscall.Mknod(path, in.Mode, 0) })
}

func (k *kernel) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return k.make(in, name, syscall.S_IFLNK, out, func(path string) error { return syscall.Symlink(target, path) })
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
	if err == nil {
		path, err = os.Readlink(path)
	}
	return []byte(path), sideStatus(err)
}

func (k *kernel) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return sideStatus(k.remove(in.NodeId, name, syscall.Rmdir))
}

func (k *kernel) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if kind, ok := k.scratchNamed(in.NodeId, name); ok {
		return k.status(k.unlinkScratch(kind))
	}
	return sideStatus(k.remove(in.NodeId, name, syscall.Unlink))
}

// remove only hides the volume's file, until it is made or mounted again.
func (m *Mount) remove(dirID uint64, name string, remove func(path string) error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	e, err := m.entryLocked(dirID, name)
	switch {
	case err == nil && !e.ofVolume:
		err = remove(e.path)
	case err == nil && m.opts.ReadOnly:
		err = syscall.EROFS
	}
	if err == nil {
		m.tree.unlink(e.dir.children[name])
		_, scratch := m.scratchNamed(dirID, name)
		m.tree.unsynced = m.tree.unsynced || !scratch
	}
	return err
}
