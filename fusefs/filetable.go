//go:build linux

package fusefs

import (
	"log/slog"
	"os"
	"sync"

	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/tracker"
)

// fileContent is what the file table needs to know about the content of the volume's
// file. None of it waits for the committer's mutex, or for the remote.
type fileContent interface {
	length() int64
	// dataBytes returns the size of the pages that are not holes.
	dataBytes() int64
	// uncommitted reports whether the open transaction has changed anything.
	uncommitted() bool
	// headerPatched reports whether SQLite's header is shown other than it is stored.
	headerPatched() bool
	// inWALMode reports whether a program has seen the header of a database in WAL mode.
	inWALMode() bool
}

// A fileTable is the mount's names and open files. The tree and the handles share
// one mutex because many requests must change both in one step. The table keeps the
// side directory in step with the tree. It never sends an event to the tracker, and
// never sends the kernel a notification.
type fileTable struct {
	layout    layout
	side      *sidedir.Dir
	state     *mountstate.Store
	databases *sidedb.Set
	content   fileContent

	// mu guards the fields below, and every node and handle. Each READ needs it, so
	// it is never held while waiting for anything but the side directory's disk.
	mu sync.Mutex
	// changed is signalled when a handle is removed, the gate opens or the mount ends.
	changed sync.Cond
	tree    *tree
	handles *handleTable
	attrs   attributes
	// gateClosers counts the callers that have closed the gate. While it is above zero,
	// programs that open the volume's file wait.
	gateClosers int
	// queue has the events that the tracker has not heard of yet, oldest first.
	queue []queuedEvent
	// rootUnsynced says that the next fsync of the root directory must reach the disk.
	// Creating or removing one of SQLite's side files does not set it: the tracker
	// makes those transactions durable without them.
	rootUnsynced bool
	externalWAL  externalWAL
	// refusing makes requests fail while an unmount is under way, and ended makes
	// them fail for good.
	refusing, ended bool
}

func newFileTable(layout layout, opts Options, side *sidedir.Dir, state *mountstate.Store, databases *sidedb.Set, content fileContent, log *slog.Logger) *fileTable {
	tree := newTree(layout)
	t := &fileTable{
		layout: layout, side: side, state: state, databases: databases, content: content,
		tree:    tree,
		handles: newHandleTable(!opts.NoPassthrough, log),
		attrs:   attributes{tree: tree, side: side, state: state, content: content, ownership: opts.Ownership, readOnly: opts.ReadOnly},
	}
	t.changed.L = &t.mu
	return t
}

// A queuedEvent is an event for the tracker from a request that must not wait for
// the committer's mutex. Whoever takes that mutex next delivers the queue first, so
// the tracker still hears of everything in the kernel's order.
type queuedEvent struct {
	kind   eventKind
	handle *handle // nil for fileUnlinked
}

type eventKind int

const (
	fileOpened eventKind = iota
	handleReleased
	fileUnlinked
)

// takeQueue empties the queue. It fails once the mount has ended.
func (t *fileTable) takeQueue() ([]queuedEvent, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	queue := t.queue
	t.queue = nil
	if t.ended {
		return nil, errEnded
	}
	return queue, nil
}

func (t *fileTable) nodeLocked(id uint64) (*node, error) {
	if t.ended || t.refusing {
		return nil, errEnded
	}
	return t.tree.get(id)
}

func (t *fileTable) entryLocked(dirID uint64, name string) (entry, error) {
	dir, err := t.nodeLocked(dirID)
	if err != nil {
		return entry{}, err
	}
	return t.tree.entry(dir, name)
}

// withNode calls use with the mutex held, for a request that concerns one node.
func (t *fileTable) withNode(id uint64, use func(*node, *attributes) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	n, err := t.nodeLocked(id)
	if err != nil {
		return err
	}
	return use(n, &t.attrs)
}

// A target is a copy of what a request needs from its node, so that the request can
// do its I/O without the mutex.
type target struct {
	node       *node
	role       role
	fd         *os.File
	lastCommit tracker.View
	isSQLite   bool // the node is one of SQLite's side files
	sqliteKind tracker.Kind
}

func (t *fileTable) target(id uint64) (target, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n, err := t.nodeLocked(id)
	if err != nil {
		return target{}, err
	}
	kind, isSQLite := t.tree.sqliteKind(n)
	return target{node: n, role: n.role, fd: n.fd, lastCommit: n.lastCommit, isSQLite: isSQLite, sqliteKind: kind}, nil
}

// fileID returns the id of the node that is now the volume's file.
func (t *fileTable) fileID() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.tree.file.id
}

// setRefusing turns the failing of all requests on or off. It returns the ids of the
// nodes that are open.
func (t *fileTable) setRefusing(refusing bool) (openNodes []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.refusing = refusing
	for h := range t.handles.all {
		openNodes = append(openNodes, h.node.id)
	}
	return openNodes
}

// end makes all requests fail for good, and closes the backing files. It reports
// whether programs still have files open, and whether requests were already failing.
func (t *fileTable) end() (stillOpen, wasRefusing bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	stillOpen = t.handles.contains(func(h *handle) bool { return !h.released })
	t.ended = true
	t.changed.Broadcast()
	for h := range t.handles.all {
		t.handles.closeNode(h.node)
	}
	return stillOpen, t.refusing
}

func (t *fileTable) hasEnded() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.ended
}
