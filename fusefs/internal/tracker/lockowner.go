package tracker

import (
	"slices"
	"sync"
)

// A Closer stands for a table of descriptors, which the threads of a process
// share. It is the owner that the kernel gives to POSIX locks, so it means the
// same in every namespace.
type Closer uint64

// A process that dies closes a descriptor of the database and one of the journal.
// So does a child that has inherited them. Only a live writer closes the journal
// and keeps the database.

const (
	keptClosers = 256
	// comparedClosers is so much fewer that the other file still has all of them.
	comparedClosers = 16
)

// closers are those who have last closed a descriptor of one handle.
type closers struct {
	mu     sync.Mutex // guards recent
	recent []Closer   // the latest is last
}

func (c *closers) add(closer Closer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = append(slices.DeleteFunc(c.recent, func(old Closer) bool { return old == closer }), closer)
	c.recent = slices.Delete(c.recent, 0, max(0, len(c.recent)-keptClosers))
}

func (c *closers) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = c.recent[:0]
}

func (c *closers) latest(n int) []Closer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.recent[max(0, len(c.recent)-n):])
}

// closedApartFrom reports whether someone has closed this side file, and kept the
// database. Either may be nil.
func (h *Handle) closedApartFrom(database *Handle) bool {
	if h == nil || database == nil {
		return false
	}
	ofSide := h.closers.latest(comparedClosers)
	ofDatabase := database.closers.latest(keptClosers)
	return slices.ContainsFunc(ofSide, func(c Closer) bool { return !slices.Contains(ofDatabase, c) })
}
