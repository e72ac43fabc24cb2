package volume

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// ErrStale means that a state is out of date, so that work which was based on it must
// be repeated. A client sees it only if that happens many times in a row.
var ErrStale = fmt.Errorf("%w: the volume keeps changing", graft.ErrUnavailable)

// Sync returns a state that has every commit that was made before the call.
// Concurrent calls share the requests of a sync that begins after they did.
func (v *Volume) Sync(ctx context.Context) (*State, error) {
	begunBefore := v.syncsBegun.Load()
	if err := v.syncing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer v.syncing.Release(1)
	if st := v.Cached(); st != nil && v.lastSync > begunBefore {
		return st, nil
	}
	number := v.syncsBegun.Add(1)
	st, err := v.catchUp(ctx, v.cache.takeNewest(), false)
	for attempt := 0; errors.Is(err, ErrStale) && attempt < maxAttempts; attempt++ {
		if st, err = v.load(ctx); err == nil {
			st, err = v.catchUp(ctx, st, true)
		} else if !errors.Is(err, graft.ErrUnavailable) && ctx.Err() == nil {
			v.Forget()
		}
	}
	if err != nil {
		return nil, err
	}
	if old := v.Cached(); old != nil && old.SameEpoch(st) {
		v.cache.advance(st)
	} else {
		v.cache.replace(st)
	}
	v.lastSync = number
	v.cache.setSyncedAt(v.bucket.Now())
	v.startIndexing(afterSync)
	return st, nil
}

// catchUp reads the commits that follow st, and confirms them. Each round trip
// confirms what the previous one read. sawEnd says that st is known to reach the end
// of the log, and only has to be confirmed.
//
// It fails with ErrStale if the volume has to be loaded anew.
func (v *Volume) catchUp(ctx context.Context, st *State, sawEnd bool) (*State, error) {
	if st == nil {
		return nil, ErrStale
	}
	for window := 1; ; window *= 4 {
		if sawEnd {
			window = 0
		} else if window > bucket.CommitsAtOnce {
			return nil, ErrStale // this far behind, reading a newer index is faster
		}
		var commits []*format.Commit
		err := parallel.All(
			func() error { return v.CheckFloor(ctx, st) },
			func() error { return v.CheckStored(ctx, st) },
			func() (err error) { commits, err = v.readNextCommits(ctx, st, window); return err },
		)
		if err != nil || len(commits) == 0 {
			return st, err
		}
		if st, err = st.extend(commits...); err != nil {
			return nil, ErrStale
		}
		sawEnd = len(commits) < window
	}
}

// readNextCommits returns up to n commits that follow st.
func (v *Volume) readNextCommits(ctx context.Context, st *State, n int) ([]*format.Commit, error) {
	commits := make([]*format.Commit, n)
	err := parallel.ForEach(ctx, n, bucket.CommitsAtOnce, func(ctx context.Context, i int) (err error) {
		commits[i], err = v.bucket.ReadCommit(ctx, v.id, st.LSN()+1+graft.LSN(i))
		if bucket.IsMissing(err) {
			return nil
		}
		return err
	})
	for i, c := range commits {
		if c == nil {
			return commits[:i], err
		}
	}
	return commits, err
}

// CheckFloor fails with ErrStale if there is a newer floor than st's. Otherwise it
// confirms the commits that were read or written before the call.
func (v *Volume) CheckFloor(ctx context.Context, st *State) error {
	raised, err := v.bucket.HasFloorAfter(ctx, v.id, st.Floor().Number)
	if raised {
		return ErrStale
	}
	return err
}

// ConfirmRead must follow a read of the log, and takes that read's error. It returns
// ErrStale if the floor has risen, since the commits and any damage that the read
// found may then be no part of history. Otherwise it returns readErr.
func (v *Volume) ConfirmRead(ctx context.Context, st *State, readErr error) error {
	if readErr != nil && !errors.Is(readErr, graft.ErrDamaged) {
		return readErr
	}
	if err := v.CheckFloor(ctx, st); err != nil {
		return err
	}
	return readErr
}

// CheckStored fails with ErrStale if the store no longer has st's newest commit and
// root. That happens when the store is replaced, or restored from a backup.
func (v *Volume) CheckStored(ctx context.Context, st *State) error {
	check := func(key string, id [16]byte) func() error {
		return func() error {
			ok, err := v.bucket.HasID(ctx, key, id)
			if err == nil && !ok {
				return ErrStale
			}
			return err
		}
	}
	if st.LSN() == 0 {
		return check(format.VolumeKey(v.id), v.id)()
	}
	checkHead := check(format.LogKey(v.id, st.LSN()), st.Head().Snapshot.Commit)
	root := st.View.Root
	if root.Snapshot.LSN == 0 || st.Deleted() {
		return checkHead()
	}
	return parallel.All(checkHead, check(root.Ref().Key(), root.Snapshot.Commit))
}
