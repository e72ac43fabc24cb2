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

	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/tracker"
)

func (t *fileTable) lookup(dirID uint64, name string, out *fuse.EntryOut) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	e, err := t.entryLocked(dirID, name)
	if err != nil {
		return err
	}
	n := e.node()
	if n == nil {
		if _, err := t.side.Lstat(e.path); e.isVolume || errors.Is(err, fs.ErrNotExist) {
			out.EntryValid = cacheSeconds // an answer with no node lets the kernel cache the name's absence
			return nil
		} else if err != nil {
			return err
		}
		n = t.tree.add(e.dir, name, sideRole)
	}
	return t.attrs.answerLookup(n, out)
}

func (t *fileTable) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tree.forget(id, lookups)
}

// list returns a directory's entries in the order of their offsets. An offset is a
// hash of the name, so it stays valid while other names come and go.
func (t *fileTable) list(dirID uint64) ([]fuse.DirEntry, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e, err := t.entryLocked(dirID, ".")
	if err != nil {
		return nil, err
	}
	names, err := t.side.Names(e.path, 0)
	if err != nil {
		return nil, err
	}
	if t.tree.file.parent == e.dir {
		names = append(names, t.layout.name)
	}
	entries := []fuse.DirEntry{
		{Name: ".", Mode: syscall.S_IFDIR, Ino: t.tree.inode(e.dir), Off: 1},
		{Name: "..", Mode: syscall.S_IFDIR, Ino: t.tree.inode(cmp.Or(e.dir.parent, e.dir)), Off: 2},
	}
	for _, name := range names {
		hash := fnv.New64a()
		hash.Write([]byte(name))
		entry := fuse.DirEntry{Name: name, Off: hash.Sum64()>>2 + 3}
		entry.Ino = entry.Off
		if n := e.dir.children[name]; n != nil {
			entry.Ino = t.tree.inode(n)
		}
		entries = append(entries, entry)
	}
	slices.SortFunc(entries, func(a, b fuse.DirEntry) int { return cmp.Compare(a.Off, b.Off) })
	return entries, nil
}

// syncDir skips the root directory unless rootUnsynced is set.
func (t *fileTable) syncDir(dirID uint64) error {
	t.mu.Lock()
	e, err := t.entryLocked(dirID, ".")
	needed := e.dir != t.tree.root || t.rootUnsynced
	if e.dir == t.tree.root {
		t.rootUnsynced = false
	}
	t.mu.Unlock()
	if err != nil || !needed {
		return err
	}
	if err := t.side.SyncDir(e.path); err != nil {
		t.markRootUnsynced()
		return err
	}
	return nil
}

func (t *fileTable) markRootUnsynced() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.rootUnsynced = true
}

// addSideLocked calls create to make a side file or directory on disk, and gives it
// a node. The mode includes the file's type.
func (t *fileTable) addSideLocked(in *fuse.InHeader, name string, mode uint32, create func(path string, p mountstate.Permissions) error) (*node, error) {
	e, err := t.entryLocked(in.NodeId, name)
	if err != nil {
		return nil, err
	}
	_, isSQLite := t.layout.sqliteKind(in.NodeId, name)
	if e.isVolume || isSQLite && mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, syscall.EPERM
	}
	p, err := t.attrs.forNewEntry(e.dir, in.Owner, mode)
	if err != nil {
		return nil, err
	}
	if err := create(e.path, p); err != nil {
		return nil, err
	}
	t.rootUnsynced = t.rootUnsynced || !isSQLite
	return t.tree.add(e.dir, name, sideRole), nil
}

// makeEntry serves mkdir, mknod and symlink. The create function makes that system call.
func (t *fileTable) makeEntry(in *fuse.InHeader, name string, mode uint32, out *fuse.EntryOut, create func(dir int, name string) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	n, err := t.addSideLocked(in, name, mode, func(path string, p mountstate.Permissions) error {
		if err := t.side.At(path, create); err != nil {
			return err
		}
		err := initEntry(t.side, path, p, mode&syscall.S_IFMT == syscall.S_IFLNK)
		if err != nil && t.side.Unlink(path, 0) != nil {
			_ = t.side.Unlink(path, unix.AT_REMOVEDIR) // the first error is the useful one
		}
		return err
	})
	if err != nil {
		return err
	}
	return t.attrs.answerLookup(n, out)
}

func (t *fileTable) readlink(id uint64) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n, err := t.nodeLocked(id)
	if err != nil {
		return nil, err
	}
	path, err := t.tree.path(n)
	if err != nil {
		return nil, err
	}
	return t.side.Readlink(path)
}

// remove takes the flags of unlinkat(2). Removing the volume's file only hides its
// name, until a program creates that name again or the volume is mounted again.
func (t *fileTable) remove(dirID uint64, name string, flags int) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	e, err := t.entryLocked(dirID, name)
	switch {
	case err != nil:
		return err
	case !e.isVolume:
		if err := t.side.Unlink(e.path, flags); err != nil {
			return err
		}
	case t.attrs.readOnly:
		return syscall.EROFS
	default:
		t.queue = append(t.queue, queuedEvent{kind: fileUnlinked})
	}
	t.tree.unlink(e.node())
	t.databases.Remove(e.path)
	_, isSQLite := t.layout.sqliteKind(dirID, name)
	t.rootUnsynced = t.rootUnsynced || !isSQLite
	return nil
}

// rename is for side files. Neither name may be that of the volume's file.
func (t *fileTable) rename(in *fuse.RenameIn, oldName, newName string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	from, err := t.entryLocked(in.NodeId, oldName)
	if err != nil {
		return err
	}
	to, err := t.entryLocked(in.Newdir, newName)
	if err != nil {
		return err
	}
	if err := t.side.Rename(from.path, to.path, uint(in.Flags)); err != nil {
		return err
	}
	t.rootUnsynced = true
	t.databases.Rename(from.path, to.path)
	if n := from.node(); n != nil {
		t.tree.move(n, to.dir, newName)
	}
	return nil
}

// checkRegular fails with EPERM if the side file is not a regular file.
func (t *fileTable) checkRegular(dirID uint64, name string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	e, err := t.entryLocked(dirID, name)
	if err != nil {
		return err
	}
	stat, err := t.side.Lstat(e.path)
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return syscall.EPERM
	}
	return err
}

// unlinkSQLiteNode takes the name from the node of one of SQLite's side files. The
// caller removes the file from the disk.
func (t *fileTable) unlinkSQLiteNode(kind tracker.Kind) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tree.unlink(t.tree.sqliteNode(kind))
}

// evict records that the daemon has removed a file from the root directory by
// itself. It reports whether the kernel knows the name, and so must be told.
func (t *fileTable) evict(name string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.tree.root.children[name]
	if n == nil {
		return false
	}
	t.tree.unlink(n)
	n.evicted = true
	return true
}

// makeStale takes the name from a side file of the root directory, and makes the
// programs that have it open get ESTALE.
func (t *fileTable) makeStale(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.tree.root.children[name]; n != nil {
		n.role = staleRole
		t.tree.unlink(n)
	}
}

// noteDatabase records that a side file now starts like a database.
func (t *fileTable) noteDatabase(n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if path, err := t.tree.path(n); err == nil {
		t.databases.Add(path)
	}
}
