package tracker

import (
	"slices"
	"sync"
)

// A LockOwner identifies the descriptor table from which a descriptor was closed. The threads
// of a process share one table. The value is the owner id that the kernel uses for POSIX
// locks, so unlike a process id it means the same in every namespace.
type LockOwner uint64

// The owners distinguish a commit from a crash. A process that dies closes both the
// database and the journal, and so does a child that has inherited them. Only a live
// writer closes the journal and keeps the database open.

const (
	// keptOwners is how many owners a handle remembers.
	keptOwners = 256
	// comparedOwners is how many of a side file's owners are looked up in the database's
	// list. It is much smaller than keptOwners, so an owner that closed both files is
	// still in that list.
	comparedOwners = 16
)

// recentOwners lists the owners that most recently closed a descriptor of one handle.
type recentOwners struct {
	mu     sync.Mutex  // guards recent
	recent []LockOwner // the latest is last
}

func (c *recentOwners) add(owner LockOwner) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = append(slices.DeleteFunc(c.recent, func(old LockOwner) bool { return old == owner }), owner)
	c.recent = slices.Delete(c.recent, 0, max(0, len(c.recent)-keptOwners))
}

func (c *recentOwners) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = c.recent[:0]
}

func (c *recentOwners) latest(n int) []LockOwner {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.recent[max(0, len(c.recent)-n):])
}

// closedWithout reports whether some process has closed this side file without closing the
// database. Either handle may be nil.
func (h *Handle) closedWithout(database *Handle) bool {
	if h == nil || database == nil {
		return false
	}
	ofSide := h.closedBy.latest(comparedOwners)
	ofDatabase := database.closedBy.latest(keptOwners)
	return slices.ContainsFunc(ofSide, func(c LockOwner) bool { return !slices.Contains(ofDatabase, c) })
}
