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

// A role says what serves a node.
type role int

const (
	sideRole role = iota
	volumeRole
	// replacedRole is a former volume's file, as it was when another took its name.
	replacedRole
	// staleRole is one that a reset took away.
	staleRole
)

// A node is an inode that the kernel knows. The mount's mu guards it.
type node struct {
	id       uint64
	role     role
	parent   *node // nil for the root, and once unlinked
	name     string
	children map[string]*node
	lookups  uint64
	opens    int

	// A side file has a descriptor while it is open.
	fd       *os.File
	writable bool
	// backing is the kernel's id of fd, under passthrough.
	backing fusedev.BackingID

	// evicted says that the daemon took its name, and the kernel may not know yet.
	evicted bool

	past tracker.View // of replacedRole
}

type tree struct {
	root   *node
	byID   map[uint64]*node
	lastID uint64
	// firstInode differs from mount to mount. By the inode's number SQLite knows
	// that the file which it has open is no longer the one at its path.
	firstInode uint64
	// unsynced says that a name has changed that is no scratch file's.
	unsynced bool
}

func (t *tree) init() {
	t.root = &node{id: fuse.FUSE_ROOT_ID}
	t.byID = map[uint64]*node{t.root.id: t.root}
	t.lastID = t.root.id
	t.firstInode = 1<<16 + rand.Uint64N(1<<30) // 32-bit programs can take it
}

func (t *tree) inode(n *node) uint64 { return t.firstInode + n.id }

func (t *tree) add(parent *node, name string, role role) *node {
	t.lastID++
	n := &node{id: t.lastID, role: role}
	t.byID[n.id] = n
	t.link(n, parent, name)
	return n
}

func (t *tree) link(n, parent *node, name string) {
	t.unlink(n)
	t.unlink(parent.children[name])
	if parent.children == nil {
		parent.children = map[string]*node{}
	}
	n.parent, n.name, parent.children[name] = parent, name, n
}

func (t *tree) unlink(n *node) {
	if n != nil && n.parent != nil {
		delete(n.parent.children, n.name)
		n.parent = nil
	}
}

func (m *Mount) nodeLocked(id uint64) (*node, error) {
	n := m.tree.byID[id]
	switch {
	case m.ended || m.refusing:
		return nil, errEnded
	case n == nil || n.role == staleRole:
		return nil, syscall.ESTALE
	}
	return n, nil
}

// pathLocked returns where a side file or directory lies in the side directory.
func (m *Mount) pathLocked(n *node) (string, error) {
	if n == m.tree.root {
		return ".", nil
	}
	if n.parent == nil {
		return "", syscall.ENOENT
	}
	dir, err := m.pathLocked(n.parent)
	return path.Join(dir, n.name), err
}

// An entry is a name in a directory.
type entry struct {
	dir  *node
	name string
	path string
	// ofVolume says that it is the name of the volume's file, hidden or not.
	ofVolume bool
}

func (m *Mount) entryLocked(dirID uint64, name string) (entry, error) {
	dir, err := m.nodeLocked(dirID)
	if err != nil {
		return entry{}, err
	}
	dirPath, err := m.pathLocked(dir)
	return entry{dir, name, path.Join(dirPath, name), m.namesVolume(dirID, name)}, err
}

func (m *Mount) namesVolume(dirID uint64, name string) bool {
	return dirID == fuse.FUSE_ROOT_ID && name == m.opts.Name
}

func (k *kernel) Forget(id, lookups uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	n := k.tree.byID[id]
	if n == nil {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups == 0 && n != k.file && n != k.tree.root {
		k.tree.unlink(n)
		delete(k.tree.byID, id)
	}
}

// closeNodeLocked frees what a node needs only while it is open.
func (m *Mount) closeNodeLocked(n *node) {
	if n.backing != 0 {
		m.conn.CloseBacking(n.backing)
	}
	if n.fd != nil {
		_ = n.fd.Close() // fsync reports what a writer must know
	}
	if n.past != nil {
		n.past.Close()
		n.role = staleRole
	}
	n.fd = nil
	n.backing = 0
	n.past = nil
}

func (m *Mount) closeNodesLocked() {
	for _, h := range m.handles {
		m.closeNodeLocked(h.node)
	}
}
