//go:build linux

package fusefs

import (
	"math/rand/v2"
	"os"
	"path"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
)

// A role says where a node's content comes from.
type role int

const (
	// sideRole is a side file or a directory, backed by the side directory.
	sideRole role = iota
	// volumeRole is the volume's file.
	volumeRole
	// replacedRole was the volume's file until another file took its name. Programs
	// that have it open go on reading its last commit.
	replacedRole
	// staleRole has no content any more, as after a reset. Requests get ESTALE.
	staleRole
)

// A node is an inode that the kernel knows. Its id never changes. The file table's
// mutex guards the other fields.
type node struct {
	id       uint64
	role     role
	parent   *node // nil for the root, and once the node is unlinked
	name     string
	children map[string]*node
	lookups  uint64 // the kernel's reference count, which FORGET lowers
	opens    int    // how many handles it has

	// fd is the backing file of a side file, and is nil unless the node is open.
	fd       *os.File
	writable bool // fd is open for writing
	// backing is the kernel's id for fd under passthrough, and otherwise zero.
	backing fusedev.BackingID

	// evicted says that the daemon has removed the node's name by itself, and the
	// kernel may not know that yet.
	evicted bool

	lastCommit tracker.View // the content, in replacedRole
}

// A tree is the nodes that the kernel knows, with their names. It does no I/O, and
// has no lock of its own: the file table's mutex guards it.
type tree struct {
	layout layout
	root   *node
	// file is the volume's file. It is the root in a single-file mount. It stays in
	// byID while it is unlinked, and when the kernel forgets it.
	file   *node
	byID   map[uint64]*node
	lastID uint64
	// firstInode differs from mount to mount. SQLite compares inode numbers to find
	// that the file it has open is no longer the one at its path.
	firstInode uint64
}

func newTree(layout layout) *tree {
	root := &node{id: fuse.FUSE_ROOT_ID}
	t := &tree{
		layout: layout, root: root, byID: map[uint64]*node{root.id: root}, lastID: root.id,
		firstInode: 1<<16 + rand.Uint64N(1<<30), // small enough for 32-bit programs
	}
	if layout.singleFile {
		root.role = volumeRole
		t.file = root
	} else {
		t.file = t.add(root, layout.name, volumeRole)
	}
	return t
}

// inode returns the inode number that programs see.
func (t *tree) inode(n *node) uint64 { return t.firstInode + n.id }

func (t *tree) get(id uint64) (*node, error) {
	n := t.byID[id]
	if n == nil || n.role == staleRole {
		return nil, syscall.ESTALE
	}
	return n, nil
}

func (t *tree) add(parent *node, name string, role role) *node {
	t.lastID++
	n := &node{id: t.lastID, role: role}
	t.byID[n.id] = n
	t.move(n, parent, name)
	return n
}

// move gives the node a new name, and unlinks any node that had that name.
func (t *tree) move(n, parent *node, name string) {
	t.unlink(n)
	t.unlink(parent.children[name])
	if parent.children == nil {
		parent.children = map[string]*node{}
	}
	n.parent = parent
	n.name = name
	parent.children[name] = n
}

// unlink takes away the node's name, but keeps its id valid. It accepts nil.
func (t *tree) unlink(n *node) {
	if n != nil && n.parent != nil {
		delete(n.parent.children, n.name)
		n.parent = nil
	}
}

// forget lowers the kernel's reference count, and drops a node that reaches zero.
func (t *tree) forget(id, lookups uint64) {
	n := t.byID[id]
	if n == nil {
		return
	}
	n.lookups -= min(lookups, n.lookups)
	if n.lookups == 0 && n != t.file && n != t.root {
		t.unlink(n)
		delete(t.byID, id)
	}
}

// renewFile makes the node of the volume's file stale, and gives the file a new
// node. It returns the old one. A file that was unlinked stays unlinked.
func (t *tree) renewFile() *node {
	old := t.file
	unlinked := old.parent == nil
	old.role = staleRole
	t.file = t.add(t.root, t.layout.name, volumeRole)
	if unlinked {
		t.unlink(t.file)
	}
	return old
}

// path returns the node's path relative to the side directory.
func (t *tree) path(n *node) (string, error) {
	if n == t.root {
		return ".", nil
	}
	if n.parent == nil {
		return "", syscall.ENOENT
	}
	dir, err := t.path(n.parent)
	return path.Join(dir, n.name), err
}

// An entry is a name in a directory, which may or may not exist.
type entry struct {
	dir  *node
	name string
	path string // relative to the side directory
	// isVolume says that this is the name of the volume's file.
	isVolume bool
}

// node returns nil if the kernel knows no node of that name.
func (e entry) node() *node { return e.dir.children[e.name] }

func (t *tree) entry(dir *node, name string) (entry, error) {
	dirPath, err := t.path(dir)
	return entry{dir, name, path.Join(dirPath, name), t.layout.isVolumeName(dir.id, name)}, err
}

// sqliteKind reports whether the node now has the name of one of SQLite's side files.
func (t *tree) sqliteKind(n *node) (tracker.Kind, bool) {
	if n.parent == nil {
		return 0, false
	}
	return t.layout.sqliteKind(n.parent.id, n.name)
}

// sqliteNode returns nil if the kernel knows no such side file.
func (t *tree) sqliteNode(kind tracker.Kind) *node {
	return t.root.children[t.layout.sqliteName(kind)]
}
