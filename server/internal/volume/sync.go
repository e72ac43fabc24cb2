package server

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/server/internal/format"
)

// errStale says that the store has moved on from a state, so that what was
// done with it is to be done again. A caller sees it only when that keeps
// happening.
var errStale = fmt.Errorf("%w: the volume keeps changing", graft.ErrUnavailable)

// maxAttempts bounds how often one call starts over.
const maxAttempts = 8

// sync returns a state that has every commit made before the call.
func (v *volume) sync(ctx context.Context) (*state, error) {
	begun := v.syncsBegun.Load()
	if err := v.syncTurn.take(ctx); err != nil {
		return nil, err
	}
	defer v.syncTurn.release()
	if st := v.current(); st != nil && v.lastSync > begun {
		return st, nil
	}
	number := v.syncsBegun.Add(1)
	st, err := v.catchUp(ctx, v.startingPoint(), false)
	for attempt := 0; errors.Is(err, errStale) && attempt < maxAttempts; attempt++ {
		if st, err = v.load(ctx); err == nil {
			st, err = v.catchUp(ctx, st, true)
		} else if !errors.Is(err, graft.ErrUnavailable) && ctx.Err() == nil {
			v.replace(nil)
		}
	}
	if err != nil {
		return nil, err
	}
	if old := v.current(); old != nil && old.epoch == st.epoch {
		v.advance(st)
	} else {
		v.replace(st)
	}
	v.lastSync = number
	v.mu.Lock()
	v.synced = v.now()
	v.mu.Unlock()
	v.lookForIndex()
	return st, nil
}

// startingPoint returns the newest that is known, if anything is.
func (v *volume) startingPoint() *state {
	v.mu.Lock()
	defer v.mu.Unlock()
	st, ahead := v.state, v.unconfirmed
	v.unconfirmed = nil
	if st == nil || ahead != nil && ahead.epoch == st.epoch && ahead.lsn() > st.lsn() {
		return ahead
	}
	return st
}

func (v *volume) offer(st *state) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.unconfirmed = st
}

// catchUp reads on in the log until it has seen its end. Each round trip also
// checks what the one before has read: below a floor the log has gaps, which a
// client that slept may have filled with a commit that is not history.
func (v *volume) catchUp(ctx context.Context, st *state, sawEnd bool) (*state, error) {
	if st == nil {
		return nil, errStale
	}
	for window := 1; ; window *= 4 {
		if sawEnd {
			window = 0
		} else if window > tailAtOnce {
			return nil, errStale // an index is the shorter way
		}
		var news []*format.Commit
		err := together(
			func() error { return v.checkFloor(ctx, st) },
			func() error { return v.checkStored(ctx, st) },
			func() (err error) { news, err = v.readAhead(ctx, st, window); return err },
		)
		if err != nil || len(news) == 0 {
			return st, err
		}
		w, err := st.extend(news...)
		if err != nil {
			return nil, errStale
		}
		st, sawEnd = &state{st.epoch, w}, len(news) < window
	}
}

// readAhead returns up to n commits that follow st.
func (v *volume) readAhead(ctx context.Context, st *state, n int) ([]*format.Commit, error) {
	news := make([]*format.Commit, n)
	err := inParallel(ctx, n, tailAtOnce, func(ctx context.Context, i int) (err error) {
		if news[i], err = v.readCommit(ctx, v.id, st.lsn()+1+graft.LSN(i)); isMissing(err) {
			return nil
		}
		return err
	})
	for i, c := range news {
		if c == nil {
			return news[:i], err
		}
	}
	return news, err
}

// checkFloor fails with errStale if st's floor is no longer the newest.
func (v *volume) checkFloor(ctx context.Context, st *state) error {
	rose, err := v.floorRose(ctx, st.floor.Number)
	if rose {
		return errStale
	}
	return err
}

// confirm follows a reading of the log that ended with err. What was read,
// or found damaged, counts only if the floor still stands.
func (v *volume) confirm(ctx context.Context, st *state, err error) error {
	if err != nil && !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	if floorErr := v.checkFloor(ctx, st); floorErr != nil {
		return floorErr
	}
	return err
}

// checkStored fails with errStale if the store no longer has st's commit and
// root, as after it was replaced or restored from a backup.
func (v *volume) checkStored(ctx context.Context, st *state) error {
	check := func(key string, id [16]byte) func() error {
		return func() error {
			ok, err := v.holds(ctx, key, id)
			if err == nil && !ok {
				return errStale
			}
			return err
		}
	}
	if st.lsn() == 0 {
		return check(format.VolumeKey(v.id), v.id)()
	}
	head := check(format.LogKey(v.id, st.lsn()), st.head().Snapshot.Commit)
	if st.root.Snapshot.LSN == 0 || st.deleted() {
		return head()
	}
	return together(head, check(st.root.Ref().Key(), st.root.Snapshot.Commit))
}

// attempt runs work on the state of a volume that is not deleted: st, or a
// fresh one for nil. Where work finds the state stale, or misses an object that
// a checkpoint may have given up, it runs again on a newer state.
func (v *volume) attempt(ctx context.Context, st *state, work func(*state) error) error {
	var err error
	for range maxAttempts {
		missedUnder, missed := st, isMissing(err)
		if st == nil || err != nil {
			var syncErr error
			if st, syncErr = v.sync(ctx); syncErr != nil {
				return syncErr
			}
		}
		if missed && st.epoch == missedUnder.epoch {
			return err
		}
		if st.deleted() {
			return deletedError(v.id)
		}
		if err = work(st); !errors.Is(err, errStale) && !isMissing(err) {
			return err
		}
	}
	return err
}

// vanished gives its kind to the error of a call that came with a snapshot. A
// remote that lacks a volume which had commits is not the one that had them.
func vanished(snapshot graft.Snapshot, err error) error {
	if snapshot.LSN > 0 && (isNoVolume(err) || errors.Is(err, errNoStore)) {
		return fmt.Errorf("%w: it has no volume %s", graft.ErrDiverged, snapshot.Volume)
	}
	return err
}
