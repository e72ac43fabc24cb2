package server

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/format"
)

// A state is what a server knows of a volume at one moment. It never changes.
type state struct {
	*epoch
	view
}

// An epoch lasts from one load of a volume to the next. Within it the floor
// stands, and the log only grows.
type epoch struct {
	info  *format.Volume
	floor *format.Floor
}

// oldest returns the oldest commit that is kept, or 0 with no checkpoint.
func (e *epoch) oldest() graft.LSN { return e.floor.Snapshot.LSN }

func (e *epoch) floorError() error { return &graft.FloorError{Floor: e.oldest()} }

func (st *state) deleted() bool { return st.head().Kind == remote.KindDelete }

// unwritable returns why this release must not write after what w was read from.
func (e *epoch) unwritable(w view) error {
	err := cmp.Or(e.info.Unwritable, e.floor.Unwritable, w.root.Unwritable)
	for _, c := range w.tail {
		err = cmp.Or(err, c.Unwritable)
	}
	return err
}

// pastViews is how many views of older commits a volume keeps.
const pastViews = 4

// A volume caches what the store says of one volume.
type volume struct {
	*Server
	id graft.VolumeID
	// users is guarded by volumeTable.mu.
	users int

	// syncTurn lets one sync run at a time. It is taken before mu.
	syncTurn turn
	// syncsBegun numbers the syncs.
	syncsBegun atomic.Uint64
	// lastSync is the last that succeeded. syncTurn guards it.
	lastSync uint64
	// described is set once the volume has been seen to exist.
	described atomic.Bool

	mu sync.Mutex // guards the fields below
	// state has only commits after whose reading or writing the floor was seen
	// to stand. It is nil until the first sync.
	state *state
	// changed is closed, and replaced, when the newest commit changes.
	changed chan struct{}
	// unconfirmed was read, but the floor not checked since. A sync starts from it.
	unconfirmed *state
	// past has views of state's epoch, most recently used first.
	past           []view
	synced, polled time.Time
	indexing       indexing
}

// watch returns the state, and a channel that is closed when it changes.
func (v *volume) watch() (*state, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.state, v.changed
}

func (v *volume) current() *state {
	st, _ := v.watch()
	return st
}

// replace begins a new epoch, or with nil forgets the volume.
func (v *volume) replace(st *state) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.past, v.unconfirmed, v.indexing.looked = nil, nil, 0
	v.setLocked(st)
}

func (v *volume) setLocked(st *state) {
	v.state = st
	close(v.changed)
	v.changed = make(chan struct{})
}

// advance takes over those commits of st that are new, if its epoch lasts.
func (v *volume) advance(st *state) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.state == nil || v.state.epoch != st.epoch || v.state.lsn() >= st.lsn() {
		return
	}
	if w, err := v.state.extend(st.after(v.state.lsn())...); err == nil {
		v.setLocked(&state{st.epoch, w})
	}
}

// rebase lets a newer root stand for the start of the tail.
func (v *volume) rebase(e *epoch, root *format.Root) {
	v.mu.Lock()
	defer v.mu.Unlock()
	st, lsn := v.state, root.Snapshot.LSN
	if st == nil || st.epoch != e || lsn <= st.root.Snapshot.LSN || lsn > st.lsn() || !st.upTo(lsn).isAt(root.Snapshot) {
		return
	}
	// The copies let go of the commit at lsn, which may be huge.
	before := st.upTo(lsn - 1)
	v.rememberLocked(view{before.root, slices.Clone(before.tail)})
	v.state = &state{e, view{root, slices.Clone(st.after(lsn))}}
}

func (v *volume) remember(e *epoch, w view) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.state != nil && v.state.epoch == e {
		v.rememberLocked(w)
	}
}

func (v *volume) rememberLocked(w view) {
	v.past = slices.Insert(v.past, 0, w)
	v.past = slices.Delete(v.past, min(len(v.past), pastViews), len(v.past))
}

// cachedView returns the view at a commit if that takes no request.
func (v *volume) cachedView(st *state, lsn graft.LSN) (view, bool) {
	if st.covers(lsn) {
		return st.upTo(lsn), true
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	i := slices.IndexFunc(v.past, func(w view) bool { return w.covers(lsn) })
	if i < 0 || v.state == nil || v.state.epoch != st.epoch {
		return view{}, false
	}
	w := v.past[i]
	v.past = slices.Insert(slices.Delete(v.past, i, i+1), 0, w)
	return w.upTo(lsn), true
}

// idleBytes bounds the memory of the volumes that no call is using.
const idleBytes = 48 << 20

func (v *volume) weight() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	weight := int64(1024)
	for _, st := range []*state{v.state, v.unconfirmed} {
		if st != nil {
			weight += st.weight()
		}
	}
	if weight > idleBytes/2 {
		v.past = nil
	}
	for _, w := range v.past {
		weight += w.weight()
	}
	// One volume with a huge tail is better kept than read again for each call.
	return min(weight, idleBytes/2)
}

// A volumeTable has the volumes that calls are using, and recent others.
type volumeTable struct {
	mu    sync.Mutex // guards the fields below; taken before a volume's mu
	inUse map[graft.VolumeID]*volume
	idle  *lru[graft.VolumeID, *volume]
}

func newVolumeTable() *volumeTable {
	return &volumeTable{inUse: map[graft.VolumeID]*volume{}, idle: newLRU[graft.VolumeID, *volume](idleBytes)}
}

// acquire returns the one volume of that id. The caller must release it.
func (s *Server) acquire(id graft.VolumeID) *volume {
	t := s.volumes
	t.mu.Lock()
	defer t.mu.Unlock()
	v, ok := t.inUse[id]
	if !ok {
		if v, ok = t.idle.remove(id); !ok {
			v = &volume{Server: s, id: id, syncTurn: newTurn(), changed: make(chan struct{})}
		}
		t.inUse[id] = v
	}
	v.users++
	return v
}

func (v *volume) release() {
	t := v.volumes
	t.mu.Lock()
	defer t.mu.Unlock()
	if v.users--; v.users == 0 {
		delete(t.inUse, v.id)
		if v.described.Load() {
			t.idle.put(v.id, v, v.weight())
		}
	}
}
