package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/memory"
	"graft/server/internal/volume"
)

// Snapshot implements remote.Metastore.
func (s *Server) Snapshot(ctx context.Context, id graft.VolumeID, at graft.Point) (snapshot graft.Snapshot, err error) {
	v := s.volumes.Acquire(id)
	defer s.volumes.Release(v)
	err = v.Attempt(ctx, nil, func(st *volume.State) error {
		entry, err := commitAt(ctx, v, st, at)
		snapshot = entry.Snapshot
		return err
	})
	return snapshot, err
}

// errBeforeFirst means that a volume had no commit yet at the requested time.
var errBeforeFirst = fmt.Errorf("%w: no commit is that old", graft.ErrNotFound)

// commitAt returns the commit that a point stands for. For a time, it does a binary
// search of the log for the last commit that is not later.
func commitAt(ctx context.Context, v *volume.Volume, st *volume.State, at graft.Point) (format.Entry, error) {
	switch {
	case at.LSN > 0:
		return v.EntryAt(ctx, st, at.LSN)
	case at.IsZero() || st.LSN() == 0 || !st.Head().Time.After(at.Time):
		return st.Head(), nil
	}
	low, err := v.UnconfirmedEntryAt(ctx, st, max(st.Oldest(), 1))
	if err == nil && low.Time.After(at.Time) {
		if st.Oldest() > 1 {
			return format.Entry{}, st.FloorError()
		}
		return format.Entry{}, fmt.Errorf("%w: the oldest is 1, of %s", errBeforeFirst, low.Time.Format(time.RFC3339))
	}
	for high := st.LSN(); err == nil && high-low.Snapshot.LSN > 1; {
		var middle format.Entry
		middle, err = v.UnconfirmedEntryAt(ctx, st, low.Snapshot.LSN+(high-low.Snapshot.LSN)/2)
		if middle.Time.After(at.Time) {
			high = middle.Snapshot.LSN
		} else {
			low = middle
		}
	}
	return low, v.ConfirmRead(ctx, st, err)
}

// checkInHistory fails with graft.ErrDiverged if the snapshot is known not to be part of
// st's history. A snapshot below the floor passes unless one of the few commits that
// the floor records contradicts it.
func checkInHistory(ctx context.Context, v *volume.Volume, st *volume.State, snapshot graft.Snapshot) error {
	var differs bool
	switch {
	case snapshot.LSN == 0:
		differs = !snapshot.Commit.IsZero()
	case snapshot.LSN > st.LSN():
		differs = true
	case snapshot.LSN < st.Oldest():
		contradicts := func(e format.Entry) bool {
			return e.Snapshot.LSN == snapshot.LSN && e.Snapshot.Commit != snapshot.Commit ||
				e.Snapshot.LSN == snapshot.LSN+1 && e.Parent != snapshot.Commit
		}
		differs = contradicts(st.Floor().Entry) || slices.ContainsFunc(st.Floor().Writers, contradicts)
	default:
		entry, err := v.EntryAt(ctx, st, snapshot.LSN)
		if err != nil {
			return err
		}
		differs = entry.Snapshot.Commit != snapshot.Commit
	}
	if differs {
		return divergedError(snapshot)
	}
	return nil
}

// PullCommits implements remote.Metastore.
func (s *Server) PullCommits(ctx context.Context, id graft.VolumeID, first, last graft.LSN) (commits []remote.Commit, err error) {
	v := s.volumes.Acquire(id)
	defer s.volumes.Release(v)
	err = v.Attempt(ctx, nil, func(st *volume.State) error {
		commits = nil
		from := cmp.Or(first, st.Oldest(), 1)
		to := min(cmp.Or(last, st.LSN()), st.LSN())
		if min(from, to) < st.Oldest() {
			return st.FloorError()
		}
		// The commits up to the root are not cached.
		if lastUncached := min(to, st.View.Root.Snapshot.LSN); from <= lastUncached {
			err := memory.Reserve(ctx, int64(min(lastUncached-from+1, 1<<32))*memory.EntryCost)
			if err == nil {
				commits, err = bucket.ReadLog(ctx, s.bucket, id, from, lastUncached, func(c *format.Commit) remote.Commit { return c.Commit })
			}
			if err := v.ConfirmRead(ctx, st, err); err != nil {
				return err
			}
		}
		for _, c := range st.View.After(from - 1) {
			if c.Snapshot.LSN <= to {
				commits = append(commits, c.Commit)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return commits, nil
}

// Successor implements remote.Metastore.
func (s *Server) Successor(ctx context.Context, base graft.Snapshot, client remote.ClientID) (next graft.Snapshot, err error) {
	v := s.volumes.Acquire(base.Volume)
	defer s.volumes.Release(v)
	err = v.Attempt(ctx, nil, func(st *volume.State) (err error) {
		next, err = successor(ctx, v, st, base, client)
		return err
	})
	return next, divergedIfNoVolume(base, err)
}

// successor returns the commit that follows base, or base if none does. st must be
// freshly synced. If a checkpoint has dropped that commit, the floor still knows it if
// it was the client's last one; otherwise the result is a conflict.
func successor(ctx context.Context, v *volume.Volume, st *volume.State, base graft.Snapshot, client remote.ClientID) (graft.Snapshot, error) {
	if st.IsAt(base) {
		return base, nil
	}
	if base.LSN >= st.LSN() {
		return graft.Snapshot{}, divergedError(base)
	}
	next, err := v.EntryAt(ctx, st, base.LSN+1)
	if errors.Is(err, graft.ErrGone) {
		for _, e := range st.Floor().Writers {
			if e.Client == client && e.Snapshot.LSN == base.LSN+1 && e.Parent == base.Commit {
				return e.Snapshot, nil
			}
		}
		return graft.Snapshot{}, conflictError(st, base)
	}
	if err != nil {
		return graft.Snapshot{}, err
	}
	if next.Parent != base.Commit {
		return graft.Snapshot{}, divergedError(base)
	}
	return next.Snapshot, nil
}
