//go:build linux

package fusefs

import (
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft"
	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/tracker"
)

// cacheSeconds is how long the kernel may cache names and attributes. It can be
// long, because the mount tells the kernel of every change that a request did not make.
const cacheSeconds = 24 * 60 * 60

// A SQLite connection that outlives its mount is a danger. It finds the next mount's
// journals by their paths, while it still reads the old database from the kernel's
// cache. But SQLite asks for a file's length before it trusts the file. So the kernel
// may cache the attributes of the database and of SQLite's side files only briefly.
// After that, the question goes to the dead mount and fails.
const (
	shortAttrTimeout = 100 * time.Millisecond
	// attrExpiry is how long to wait until those attributes are certain to have
	// expired. It allows for the kernel's coarse clock.
	attrExpiry = shortAttrTimeout + 25*time.Millisecond
)

// sharedSuffixes name the side files that all users of a database must be able to
// write: SQLite's, DuckDB's WAL and LMDB's lock file.
var sharedSuffixes = []string{tracker.Journal.Suffix(), tracker.WAL.Suffix(), tracker.WALIndex.Suffix(), journals.DuckDBSuffix, "-lock"}

// attributes works out what stat shows for each node. Those of side files are on
// disk. Those of the volume's file and the root directory are in the mount's state.
// The methods read the tree, so the file table's mutex must be held.
type attributes struct {
	tree      *tree
	side      *sidedir.Dir
	state     *mountstate.Store
	content   fileContent
	ownership Ownership
	readOnly  bool
}

// timeout returns how long the kernel may cache the node's attributes.
func (a *attributes) timeout(n *node) time.Duration {
	_, isSQLite := a.tree.sqliteKind(n)
	unlinked := n.parent == nil && n != a.tree.root
	if isSQLite || n.role != sideRole || unlinked {
		return shortAttrTimeout
	}
	return cacheSeconds * time.Second
}

func (a *attributes) get(n *node, out *fuse.Attr) error {
	if n.role == sideRole {
		return a.getSide(n, out)
	}
	*out = fuse.Attr{Ino: a.tree.inode(n), Size: uint64(a.length(n)), Blocks: uint64(a.content.dataBytes()) / 512, Blksize: graft.PageSize}
	if n.parent != nil || a.tree.layout.singleFile {
		out.Nlink = 1
	}
	state := a.state.Get()
	setPermissions(out, syscall.S_IFREG, state.File)
	out.SetTimes(&state.Accessed, &state.Modified, &state.Changed)
	return nil
}

// length is for the volume's file, or a node that was.
func (a *attributes) length(n *node) int64 {
	if n.role == replacedRole {
		return n.lastCommit.Length()
	}
	return a.content.length()
}

func (a *attributes) getSide(n *node, out *fuse.Attr) error {
	var stat unix.Stat_t
	path, err := a.tree.path(n)
	if n.fd != nil {
		err = unix.Fstat(int(n.fd.Fd()), &stat)
	} else if err == nil {
		stat, err = a.side.Lstat(path)
	}
	*out = fuse.Attr{
		Ino: a.tree.inode(n), Size: uint64(stat.Size), Blocks: uint64(stat.Blocks), Blksize: uint32(stat.Blksize),
		Mode: stat.Mode, Nlink: uint32(stat.Nlink), Owner: fuse.Owner{Uid: stat.Uid, Gid: stat.Gid},
	}
	out.SetTimes(new(time.Unix(stat.Atim.Unix())), new(time.Unix(stat.Mtim.Unix())), new(time.Unix(stat.Ctim.Unix())))
	if n == a.tree.root {
		setPermissions(out, syscall.S_IFDIR, a.state.Get().Dir)
	}
	if a.ownership != (Ownership{}) {
		a.applyOwnership(n, out)
	}
	return err
}

// applyOwnership shows a shared side file with the permissions of the volume's file,
// whoever created it and under whatever umask.
func (a *attributes) applyOwnership(n *node, out *fuse.Attr) {
	file := a.state.Get().File
	suffix, hasPrefix := strings.CutPrefix(n.name, a.tree.layout.name)
	if hasPrefix && n.parent == a.tree.root && out.IsRegular() && slices.Contains(sharedSuffixes, suffix) {
		setPermissions(out, syscall.S_IFREG, file)
		out.Mode |= 0o600
	} else if n != a.tree.root {
		return
	}
	// Even a reader of a WAL database creates and writes side files. So a group that
	// may read the file must be able to write those, and the directory.
	if a.readOnly && a.ownership.GID != nil && file.Mode&0o040 != 0 {
		out.Mode |= 0o020
	}
}

func setPermissions(out *fuse.Attr, fileType uint32, p mountstate.Permissions) {
	out.Mode = fileType | p.Mode
	out.Uid = p.UID
	out.Gid = p.GID
}

// answerLookup fills in the answer to a request that names the node. The kernel
// counts each such answer as a reference.
func (a *attributes) answerLookup(n *node, out *fuse.EntryOut) error {
	if err := a.get(n, &out.Attr); err != nil {
		return err
	}
	n.lookups++
	out.NodeId = n.id
	out.EntryValid = cacheSeconds
	out.SetAttrTimeout(a.timeout(n))
	if n.role == volumeRole {
		// The kernel has no inode until it has read this answer, so it would ignore
		// the invalidation from a pull that applies meanwhile. Make it ask again.
		out.SetAttrTimeout(0)
	}
	return nil
}

// forNewEntry returns the permissions of a side file that the caller creates in dir.
// The mode includes the file's type.
func (a *attributes) forNewEntry(dir *node, caller fuse.Owner, mode uint32) (mountstate.Permissions, error) {
	p := mountstate.Permissions{Mode: mode & 0o7777, UID: caller.Uid, GID: caller.Gid}
	if ownUID != 0 {
		p.UID = uint32(ownUID)
		p.GID = uint32(ownGID)
	}
	var err error
	parent := a.state.Get().Dir
	if dir != a.tree.root {
		var attr fuse.Attr
		err = a.getSide(dir, &attr)
		parent = mountstate.Permissions{Mode: attr.Mode, UID: attr.Uid, GID: attr.Gid}
	}
	if parent.Mode&syscall.S_ISGID != 0 {
		p.GID = parent.GID
		if mode&syscall.S_IFMT == syscall.S_IFDIR {
			p.Mode |= syscall.S_ISGID
		}
	}
	return p, err
}

// setSide changes a side file's owner, mode and times on disk.
func (a *attributes) setSide(n *node, in *fuse.SetAttrIn) error {
	path, err := a.tree.path(n)
	flags := unix.AT_SYMLINK_NOFOLLOW
	at := func(call func(dir int, name string) error) error { return a.side.At(path, call) }
	chmod := func(mode uint32) error { return a.side.Chmod(path, mode) }
	if n.fd != nil { // an open file may have been unlinked, so use its descriptor
		err = nil
		flags = 0
		at = func(call func(dir int, name string) error) error { return call(unix.AT_FDCWD, sidedir.FDPath(n.fd)) }
		chmod = func(mode uint32) error { return unix.Fchmod(int(n.fd.Fd()), mode) }
	}
	if in.Valid&(fuse.FATTR_UID|fuse.FATTR_GID) != 0 && err == nil {
		uid, _ := in.GetUID() // an id that is not given is -1, which chown ignores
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

// setStoredAttr applies a SETATTR request to the volume's file, or else to the root
// directory. It reports whether the permissions changed. Only they are worth saving
// at once; the times are saved when the mount ends.
func setStoredAttr(state *mountstate.State, ofFile bool, in *fuse.SetAttrIn) bool {
	p := &state.Dir
	if ofFile {
		p = &state.File
		state.Changed = time.Now()
		if t, ok := in.GetATime(); ok {
			state.Accessed = t
		}
		if t, ok := in.GetMTime(); ok {
			state.Modified = t
		}
	}
	before := *p
	if mode, ok := in.GetMode(); ok {
		p.Mode = mode
	}
	if uid, ok := in.GetUID(); ok {
		p.UID = uid
	}
	if gid, ok := in.GetGID(); ok {
		p.GID = gid
	}
	return *p != before
}
