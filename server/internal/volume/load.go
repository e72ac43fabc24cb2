package volume

import (
	"context"
	"errors"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/index"
	"graft/server/internal/parallel"
)

// Preload returns a recent state, for a caller that needs no confirmed commits. If
// nothing is cached, it saves the round trip that confirms them. The next Sync then
// needs only that round trip.
func (v *Volume) Preload(ctx context.Context) (*State, error) {
	if v.Cached() != nil {
		return v.Sync(ctx)
	}
	st, err := v.load(ctx)
	if err == nil {
		v.cache.setUnconfirmed(st)
	}
	return st, err
}

// load reads the volume without using the cache, and returns the unconfirmed state of
// a new epoch. It takes two round trips: one for the listings, and one for the floor,
// the root and the tail.
func (v *Volume) load(ctx context.Context) (*State, error) {
	if v.id.IsZero() {
		return nil, bucket.ErrNoVolumeID
	}
	for {
		var (
			info        *format.Volume
			head, floor bucket.FirstListed
			rootKey     string
		)
		err := parallel.All(
			func() error { _, err := v.bucket.ReadStore(ctx); return err },
			func() (err error) { info, err = v.bucket.ReadVolume(ctx, v.id); return err },
			func() (err error) { head, err = v.bucket.ListFirst(ctx, format.LogPrefix(v.id)); return err },
			func() (err error) { floor, err = v.bucket.ListFirst(ctx, format.FloorPrefix(v.id)); return err },
			func() (err error) { rootKey, _, err = v.bucket.FirstKey(ctx, format.IndexPrefix(v.id)); return err },
		)
		if err != nil {
			return nil, err
		}
		v.knownToExist.Store(true)
		var st *State
		err = parallel.All(
			func() error { return v.bucket.CheckHighest(ctx, head) },
			func() error { return v.bucket.CheckHighest(ctx, floor) },
			func() (err error) {
				st, err = v.loadListed(ctx, info, graft.LSN(head.Number), floor.Number, rootKey)
				return err
			},
		)
		if !errors.Is(err, graft.ErrDamaged) {
			return st, err
		}
		// What looks like damage may be the work of a checkpoint since the listings.
		if raised, checkErr := v.bucket.HasFloorAfter(ctx, v.id, floor.Number); checkErr != nil || !raised {
			return nil, err
		}
	}
}

// loadListed is the second round trip of load. Its arguments are the newest commit,
// floor and root that were listed.
func (v *Volume) loadListed(ctx context.Context, info *format.Volume, head graft.LSN, floor uint64, rootKey string) (*State, error) {
	root := format.RootRef{Volume: v.id, Floor: floor}
	var err error
	if rootKey != "" {
		if root, err = format.ParseRootKey(v.id, rootKey); err != nil {
			return nil, err
		}
	}
	if root.Floor != floor {
		if root, err = v.bucket.NewestRoot(ctx, v.id, floor); err != nil {
			return nil, err
		}
	}
	st := &State{epoch: &epoch{info: info}}
	readFloor := func() (err error) { st.epoch.floor, err = v.bucket.ReadFloor(ctx, v.id, floor); return err }
	if floor > 0 && root.LSN == 0 {
		// Only the floor of a deleted volume has no root.
		if err := readFloor(); err != nil {
			return nil, err
		}
		if st.Floor().Kind != remote.KindDelete {
			return nil, st.floorRootMissing()
		}
	} else {
		// The listings ran concurrently, so the root may be newer than the listed commit.
		err = parallel.All(readFloor, func() (err error) { st.View, err = v.readView(ctx, root, max(head, root.LSN)); return err })
	}
	switch {
	case st.Floor() != nil && st.Floor().Kind == remote.KindDelete:
		st.View = index.EmptyView(st.Floor().Entry)
	case err != nil:
		return nil, err
	case root.LSN < st.Oldest():
		return nil, st.floorRootMissing()
	}
	return st, nil
}

// readView reads a root and the commits from there up to head, concurrently.
func (v *Volume) readView(ctx context.Context, ref format.RootRef, head graft.LSN) (index.View, error) {
	view := index.EmptyView(format.EmptyEntry(v.id))
	var tail []*format.Commit
	steps := []func() error{func() (err error) {
		tail, err = bucket.ReadLog(ctx, v.bucket, v.id, ref.LSN+1, head, func(c *format.Commit) *format.Commit { return c })
		return err
	}}
	var idInLog graft.CommitID
	logKey := format.LogKey(v.id, ref.LSN)
	if ref.LSN > 0 {
		steps = append(steps,
			func() (err error) { view.Root, err = v.bucket.ReadRoot(ctx, ref); return err },
			func() (err error) { idInLog, err = v.bucket.ReadID(ctx, logKey); return err })
	}
	if err := parallel.All(steps...); err != nil {
		return index.View{}, err
	}
	if idInLog != view.Root.Snapshot.Commit {
		return index.View{}, format.Damaged(logKey, "it is not the commit that "+ref.Key()+" was made from")
	}
	if len(tail) > 0 && tail[0].Kind == remote.KindFork {
		// A fork's first commit has no extents, so it cannot be read without its root.
		return index.View{}, &bucket.MissingError{Key: format.RootRef{Volume: v.id, LSN: 1}.Key()}
	}
	return view.Extend(tail...)
}
