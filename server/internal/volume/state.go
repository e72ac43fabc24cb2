package volume

import (
	"cmp"
	"fmt"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/index"
)

// A State is what a server knew of a volume at one moment. It is immutable.
type State struct {
	epoch *epoch
	// View is the volume at its newest known commit.
	View index.View
}

// An epoch lasts from one load of a volume to the next. Within an epoch, the floor
// does not change and the log only grows. Epochs are compared by pointer.
type epoch struct {
	info  *format.Volume
	floor *format.Floor
}

// Info returns the volume's name, parent and owner.
func (st *State) Info() *format.Volume { return st.epoch.info }

// Floor returns the newest floor, which is the zero floor if there was no checkpoint.
func (st *State) Floor() *format.Floor { return st.epoch.floor }

// Oldest returns the oldest commit that is kept, or 0 if there was no checkpoint.
func (st *State) Oldest() graft.LSN { return st.epoch.floor.Snapshot.LSN }

// Head returns the newest commit.
func (st *State) Head() format.Entry { return st.View.Head() }

// LSN returns the LSN of the newest commit.
func (st *State) LSN() graft.LSN { return st.View.LSN() }

// IsAt reports whether the newest commit is that of the snapshot.
func (st *State) IsAt(snapshot graft.Snapshot) bool { return st.View.IsAt(snapshot) }

// Deleted reports whether the newest commit is a tombstone.
func (st *State) Deleted() bool { return st.Head().Kind == remote.KindDelete }

// SameEpoch reports whether both states come from the same load of the volume. If
// so, they have the same floor and agree on every commit that both have.
func (st *State) SameEpoch(other *State) bool { return st.epoch == other.epoch }

// FloorError returns the error for a request for a commit below the floor.
func (st *State) FloorError() error { return &graft.FloorError{Floor: st.Oldest()} }

// CheckKept fails if a commit is below the floor or does not exist yet.
func (st *State) CheckKept(lsn graft.LSN) error {
	if lsn > st.LSN() {
		return fmt.Errorf("%w: volume %s has no commit %d: its newest is %d", graft.ErrNotFound, st.Info().ID, lsn, st.LSN())
	}
	if lsn < st.Oldest() {
		return st.FloorError()
	}
	return nil
}

// CheckWritable fails if this release must not write anything that is based on the
// view, because one of the objects behind it needs a feature of a later release.
func (st *State) CheckWritable(view index.View) error {
	err := cmp.Or(st.Info().Unwritable, st.Floor().Unwritable, view.Root.Unwritable)
	for _, c := range view.Tail {
		err = cmp.Or(err, c.Unwritable)
	}
	return err
}

// extend returns the state after more commits.
func (st *State) extend(commits ...*format.Commit) (*State, error) {
	view, err := st.View.Extend(commits...)
	if err != nil {
		return nil, err
	}
	return &State{st.epoch, view}, nil
}

// withRoot returns the same state, with a newer root in place of the start of the tail.
func (st *State) withRoot(root *format.Root, tail []*format.Commit) *State {
	return &State{st.epoch, index.View{Root: root, Tail: tail}}
}

// floorRootMissing returns the error for a volume that lacks the root which a
// checkpoint writes for the floor's own commit.
func (st *State) floorRootMissing() error {
	ref := format.RootRef{Volume: st.Info().ID, Floor: st.Floor().Number, LSN: st.Oldest()}
	return &bucket.MissingError{Key: ref.Key()}
}
