package volume

import (
	"slices"
	"sync"
	"time"

	"graft"
	"graft/server/internal/format"
	"graft/server/internal/index"
)

// pastViews is how many views of older commits a cache keeps.
const pastViews = 4

// A cache is the mutable memory of one volume. It does no I/O.
type cache struct {
	mu sync.Mutex // guards the fields below
	// state is nil until the first sync. It has only confirmed commits: see the
	// package comment.
	state *State
	// changed is closed, and replaced, when the newest commit changes.
	changed chan struct{}
	// unconfirmed is a state whose newest commits have not been confirmed. The next
	// sync starts from it, and so need not read them again.
	unconfirmed *State
	// past has views of older commits in state's epoch, most recently used first.
	past []index.View

	syncedAt, polledAt time.Time
	// indexing is here because it is decided together with a reading of state.
	indexing indexingJob
}

// watch returns the state, and a channel that is closed when its commit changes.
func (c *cache) watch() (*State, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state, c.changed
}

func (c *cache) current() *State {
	st, _ := c.watch()
	return st
}

// replace begins a new epoch. With nil, it forgets the volume.
func (c *cache) replace(st *State) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.past = nil
	c.unconfirmed = nil
	c.indexing.lastRound = 0
	c.setLocked(st)
}

func (c *cache) setLocked(st *State) {
	c.state = st
	close(c.changed)
	c.changed = make(chan struct{})
}

// advance adds the commits of st that are new. It ignores a state of another epoch.
func (c *cache) advance(st *State) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == nil || !c.state.SameEpoch(st) || c.state.LSN() >= st.LSN() {
		return
	}
	if extended, err := c.state.extend(st.View.After(c.state.LSN())...); err == nil {
		c.setLocked(extended)
	}
}

// adoptRoot shortens the tail by switching to a newer root. It ignores a root that
// was read in another epoch, or whose commit is not in the tail.
func (c *cache) adoptRoot(e *epoch, root *format.Root) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == nil || c.state.epoch != e {
		return
	}
	view := c.state.View
	lsn := root.Snapshot.LSN
	if lsn <= view.Root.Snapshot.LSN || lsn > view.LSN() || !view.UpTo(lsn).IsAt(root.Snapshot) {
		return
	}
	// Copying both halves of the tail frees the commit at lsn, which may be huge.
	before := view.UpTo(lsn - 1)
	c.addViewLocked(index.View{Root: before.Root, Tail: slices.Clone(before.Tail)})
	c.state = c.state.withRoot(root, slices.Clone(view.After(lsn)))
}

// addView caches the view of an older commit, unless its epoch has ended.
func (c *cache) addView(e *epoch, view index.View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state != nil && c.state.epoch == e {
		c.addViewLocked(view)
	}
}

func (c *cache) addViewLocked(view index.View) {
	c.past = slices.Insert(c.past, 0, view)
	c.past = slices.Delete(c.past, min(len(c.past), pastViews), len(c.past))
}

// viewAt returns the view at a commit of st's history, if st or a cached view covers it.
func (c *cache) viewAt(st *State, lsn graft.LSN) (index.View, bool) {
	if st.View.Covers(lsn) {
		return st.View.UpTo(lsn), true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.past, func(view index.View) bool { return view.Covers(lsn) })
	if i < 0 || c.state == nil || !c.state.SameEpoch(st) {
		return index.View{}, false
	}
	view := c.past[i]
	c.past = slices.Insert(slices.Delete(c.past, i, i+1), 0, view)
	return view.UpTo(lsn), true
}

func (c *cache) setUnconfirmed(st *State) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unconfirmed = st
}

// takeNewest returns the state from which a sync starts, or nil if nothing is
// cached. It clears the unconfirmed state.
func (c *cache) takeNewest() *State {
	c.mu.Lock()
	defer c.mu.Unlock()
	ahead := c.unconfirmed
	c.unconfirmed = nil
	if c.state == nil || ahead != nil && ahead.SameEpoch(c.state) && ahead.LSN() > c.state.LSN() {
		return ahead
	}
	return c.state
}

func (c *cache) setSyncedAt(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.syncedAt = now
}

// beginPoll reports in ok whether the caller should poll, which it should not if
// another waiter has just done so. It also returns the state and its last sync.
func (c *cache) beginPoll(interval time.Duration) (st *State, syncedAt time.Time, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.polledAt) < interval*3/4 {
		return nil, time.Time{}, false
	}
	c.polledAt = time.Now()
	return c.state, c.syncedAt, true
}

// trim returns the cache's size in bytes, counted as at most limit. If the states
// alone exceed the limit, it drops the past views.
func (c *cache) trim(limit int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	size := int64(1024)
	for _, st := range []*State{c.state, c.unconfirmed} {
		if st != nil {
			size += st.View.MemorySize()
		}
	}
	if size > limit {
		c.past = nil
	}
	for _, view := range c.past {
		size += view.MemorySize()
	}
	return min(size, limit)
}
