package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/format"
)

// Snapshot implements remote.Metastore.
func (s *Server) Snapshot(ctx context.Context, id graft.VolumeID, at graft.Point) (snapshot graft.Snapshot, err error) {
	v := s.acquire(id)
	defer v.release()
	err = v.attempt(ctx, nil, func(st *state) error {
		entry, err := v.resolve(ctx, st, at)
		snapshot = entry.Snapshot
		return err
	})
	return snapshot, err
}

// errBeforeFirst is a time at which a volume had no commit.
var errBeforeFirst = fmt.Errorf("%w: no commit is that old", graft.ErrNotFound)

func (v *volume) resolve(ctx context.Context, st *state, at graft.Point) (format.Entry, error) {
	switch {
	case at.LSN > 0:
		return v.entryAt(ctx, st, at.LSN)
	case at.IsZero() || st.lsn() == 0 || !st.head().Time.After(at.Time):
		return st.head(), nil
	}
	low, err := v.peek(ctx, st, max(st.oldest(), 1))
	if err == nil && low.Time.After(at.Time) {
		if st.oldest() > 1 {
			return format.Entry{}, st.floorError()
		}
		return format.Entry{}, fmt.Errorf("%w: the oldest is 1, of %s", errBeforeFirst, low.Time.Format(time.RFC3339))
	}
	for high := st.lsn(); err == nil && high-low.Snapshot.LSN > 1; {
		var middle format.Entry
		if middle, err = v.peek(ctx, st, low.Snapshot.LSN+(high-low.Snapshot.LSN)/2); middle.Time.After(at.Time) {
			high = middle.Snapshot.LSN
		} else {
			low = middle
		}
	}
	return low, v.confirm(ctx, st, err)
}

func (v *volume) cachedEntry(st *state, lsn graft.LSN) (format.Entry, bool) {
	if lsn > 0 && lsn == st.oldest() {
		return st.floor.Entry, true
	}
	if w, ok := v.cachedView(st, lsn); ok {
		return w.head(), true
	}
	return format.Entry{}, false
}

// peek returns a kept commit, which the caller must confirm.
func (v *volume) peek(ctx context.Context, st *state, lsn graft.LSN) (format.Entry, error) {
	if entry, ok := v.cachedEntry(st, lsn); ok {
		return entry, nil
	}
	c, err := v.readCommit(ctx, v.id, lsn)
	if err != nil {
		return format.Entry{}, err
	}
	return c.Entry, nil
}

// checkKept fails unless the volume has that commit.
func (st *state) checkKept(lsn graft.LSN) error {
	if lsn > st.lsn() {
		return fmt.Errorf("%w: volume %s has no commit %d: its newest is %d", graft.ErrNotFound, st.info.ID, lsn, st.lsn())
	}
	if lsn < st.oldest() {
		return st.floorError()
	}
	return nil
}

func (v *volume) entryAt(ctx context.Context, st *state, lsn graft.LSN) (format.Entry, error) {
	if err := st.checkKept(lsn); err != nil {
		return format.Entry{}, err
	}
	if entry, ok := v.cachedEntry(st, lsn); ok {
		return entry, nil
	}
	entry, err := v.peek(ctx, st, lsn)
	return entry, v.confirm(ctx, st, err)
}

func divergedError(snapshot graft.Snapshot) error {
	return fmt.Errorf("%w: volume %s has no commit %d with the id %s; was the store restored or replaced?",
		graft.ErrDiverged, snapshot.Volume, snapshot.LSN, snapshot.Commit)
}

// checkHistory fails with graft.ErrDiverged if the snapshot is known to be no
// part of st's history. Below the floor little is known.
func (v *volume) checkHistory(ctx context.Context, st *state, snapshot graft.Snapshot) error {
	var differs bool
	switch {
	case snapshot.LSN == 0:
		differs = !snapshot.Commit.IsZero()
	case snapshot.LSN > st.lsn():
		differs = true
	case snapshot.LSN < st.oldest():
		contradicts := func(e format.Entry) bool {
			return e.Snapshot.LSN == snapshot.LSN && e.Snapshot.Commit != snapshot.Commit ||
				e.Snapshot.LSN == snapshot.LSN+1 && e.Parent != snapshot.Commit
		}
		differs = contradicts(st.floor.Entry) || slices.ContainsFunc(st.floor.Writers, contradicts)
	default:
		entry, err := v.entryAt(ctx, st, snapshot.LSN)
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
	v := s.acquire(id)
	defer v.release()
	err = v.attempt(ctx, nil, func(st *state) error {
		commits = nil
		from, to := first, min(last, st.lsn())
		if first == 0 {
			from = max(st.oldest(), 1)
		}
		if last == 0 {
			to = st.lsn()
		}
		if min(from, to) < st.oldest() {
			return st.floorError()
		}
		if stored := min(to, st.root.Snapshot.LSN); from <= stored {
			err := reserve(ctx, int64(min(stored-from+1, 1<<32))*entryCost)
			if err == nil {
				commits, err = readLog(ctx, v, from, stored, func(c *format.Commit) remote.Commit { return c.Commit })
			}
			if err := v.confirm(ctx, st, err); err != nil {
				return err
			}
		}
		for _, c := range st.after(from - 1) {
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
	v := s.acquire(base.Volume)
	defer v.release()
	err = v.attempt(ctx, nil, func(st *state) (err error) {
		next, err = v.successor(ctx, st, base, client)
		return err
	})
	return next, vanished(base, err)
}

// successor needs a state that is fresh.
func (v *volume) successor(ctx context.Context, st *state, base graft.Snapshot, client remote.ClientID) (graft.Snapshot, error) {
	if st.isAt(base) {
		return base, nil
	}
	if base.LSN >= st.lsn() {
		return graft.Snapshot{}, divergedError(base)
	}
	next, err := v.entryAt(ctx, st, base.LSN+1)
	if errors.Is(err, graft.ErrGone) {
		for _, e := range st.floor.Writers {
			if e.Client == client && e.Snapshot.LSN == base.LSN+1 && e.Parent == base.Commit {
				return e.Snapshot, nil
			}
		}
		return graft.Snapshot{}, st.conflictError(base)
	}
	if err != nil {
		return graft.Snapshot{}, err
	}
	if next.Parent != base.Commit {
		return graft.Snapshot{}, divergedError(base)
	}
	return next.Snapshot, nil
}

func (st *state) conflictError(base graft.Snapshot) error {
	return fmt.Errorf("%w: volume %s has moved on from commit %d to %d", graft.ErrConflict, base.Volume, base.LSN, st.lsn())
}
