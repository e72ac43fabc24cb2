package server

import (
	"context"
	"errors"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// load reads a volume from nothing, in two round trips: the listings, and then
// the floor, the root and the tail.
func (v *volume) load(ctx context.Context) (*state, error) {
	for {
		e := &epoch{}
		var (
			head, floor firstNumber
			rootKey     string
		)
		if v.id.IsZero() {
			return nil, errNoVolumeID
		}
		err := together(
			func() error { _, err := v.readStore(ctx); return err },
			func() (err error) { e.info, err = v.readVolume(ctx, v.id); return err },
			func() (err error) { head, err = v.listNumber(ctx, format.LogPrefix(v.id)); return err },
			func() (err error) { floor, err = v.listNumber(ctx, format.FloorPrefix(v.id)); return err },
			func() (err error) { rootKey, _, err = v.firstKey(ctx, format.IndexPrefix(v.id)); return err },
		)
		if err != nil {
			return nil, err
		}
		v.described.Store(true)
		var st *state
		err = together(
			func() error { return v.checkHighest(ctx, head) },
			func() error { return v.checkHighest(ctx, floor) },
			func() (err error) { st, err = v.loadListed(ctx, e, graft.LSN(head.n), floor.n, rootKey); return err },
		)
		if !errors.Is(err, graft.ErrDamaged) {
			return st, err
		}
		if rose, checkErr := v.floorRose(ctx, floor.n); checkErr != nil || !rose {
			return nil, err
		}
	}
}

func (v *volume) loadListed(ctx context.Context, e *epoch, head graft.LSN, floor uint64, rootKey string) (*state, error) {
	root := format.RootRef{Volume: v.id, Floor: floor}
	var err error
	if rootKey != "" {
		if root, err = format.ParseRootKey(v.id, rootKey); err != nil {
			return nil, err
		}
	}
	if root.Floor != floor {
		if root, err = v.newestRoot(ctx, floor); err != nil {
			return nil, err
		}
	}
	readFloor := func() (err error) { e.floor, err = v.readFloor(ctx, v.id, floor); return err }
	st := &state{epoch: e}
	if floor > 0 && root.LSN == 0 {
		// Only the floor of a deleted volume has no root.
		if err := readFloor(); err != nil {
			return nil, err
		}
		if e.floor.Kind != remote.KindDelete {
			return nil, &missingError{e.floorRoot().Key()}
		}
	} else {
		// The listings ran at once, so the index may be ahead of the log.
		err = together(readFloor, func() (err error) { st.view, err = v.readView(ctx, root, max(head, root.LSN)); return err })
	}
	switch {
	case e.floor != nil && e.floor.Kind == remote.KindDelete:
		st.view = bareView(e.floor.Entry)
	case err != nil:
		return nil, err
	case root.LSN < e.oldest():
		return nil, &missingError{e.floorRoot().Key()}
	}
	return st, nil
}

// floorRoot names the root that a checkpoint writes for its own commit.
func (e *epoch) floorRoot() format.RootRef {
	return format.RootRef{Volume: e.info.ID, Floor: e.floor.Number, LSN: e.oldest()}
}

// floorRose reports whether a floor follows the nth.
func (v *volume) floorRose(ctx context.Context, n uint64) (bool, error) {
	return v.exists(ctx, format.FloorKey(v.id, n+1))
}

// newestRoot returns the newest root under a floor, at LSN 0 if it has none. An
// older one would do as well, with a longer tail, so the order needs no check.
func (v *volume) newestRoot(ctx context.Context, floor uint64) (format.RootRef, error) {
	first, err := v.listNumber(ctx, format.RootsPrefix(v.id, floor))
	return format.RootRef{Volume: v.id, Floor: floor, LSN: graft.LSN(first.n)}, err
}

// eachRoot passes on the roots under a floor, newest first, while more is true.
func (v *volume) eachRoot(ctx context.Context, floor uint64, more func(format.RootRef) bool) error {
	for object, err := range v.store.List(ctx, format.RootsPrefix(v.id, floor), 0) {
		if err != nil {
			return err
		}
		ref, err := format.ParseRootKey(v.id, object.Key)
		if err != nil || !more(ref) {
			return err
		}
	}
	return nil
}

// readView reads a root and the commits up to head, all at once.
func (v *volume) readView(ctx context.Context, ref format.RootRef, head graft.LSN) (view, error) {
	w := bareView(emptyEntry(v.id))
	var tail []*format.Commit
	steps := []func() error{func() (err error) { tail, err = readLog(ctx, v, ref.LSN+1, head, wholeCommit); return err }}
	var logged graft.CommitID
	logKey := format.LogKey(v.id, ref.LSN)
	if ref.LSN > 0 {
		steps = append(steps,
			func() (err error) { w.root, err = v.readRoot(ctx, ref); return err },
			func() error { return needed(logKey, objstore.ReadAt(ctx, v.store, logKey, format.IDOffset, logged[:])) })
	}
	if err := together(steps...); err != nil {
		return view{}, err
	}
	if logged != w.root.Snapshot.Commit {
		return view{}, format.Damaged(logKey, "it is not the commit that "+ref.Key()+" was made from")
	}
	if len(tail) > 0 && tail[0].Kind == remote.KindFork {
		return view{}, &missingError{format.RootRef{Volume: v.id, LSN: 1}.Key()}
	}
	return w.extend(tail...)
}

// tailAtOnce is well above the commits after which an index is due, so that a
// tail takes one round trip.
const tailAtOnce = 128

func wholeCommit(c *format.Commit) *format.Commit { return c }

// readLog returns what keep takes of each commit from first to last, in order.
func readLog[T any](ctx context.Context, v *volume, first, last graft.LSN, keep func(*format.Commit) T) ([]T, error) {
	var kept []T
	for first <= last && first > 0 {
		batch := make([]T, min(last-first, tailAtOnce-1)+1)
		err := inParallel(ctx, len(batch), tailAtOnce, func(ctx context.Context, i int) error {
			c, err := v.readCommit(ctx, v.id, first+graft.LSN(i))
			if err == nil {
				batch[i] = keep(c)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		kept = append(kept, batch...)
		first += graft.LSN(len(batch))
	}
	return kept, nil
}

// viewAt returns the view at a commit from the floor up to st's.
func (v *volume) viewAt(ctx context.Context, st *state, lsn graft.LSN) (view, error) {
	if lsn < st.oldest() {
		return view{}, st.floorError()
	}
	if w, ok := v.cachedView(st, lsn); ok {
		return w, nil
	}
	root := format.RootRef{Volume: v.id}
	err := v.eachRoot(ctx, st.floor.Number, func(ref format.RootRef) bool {
		if ref.LSN <= lsn {
			root = ref
		}
		return ref.LSN > lsn
	})
	if err != nil {
		return view{}, err
	}
	if root.LSN < st.oldest() {
		return view{}, &missingError{st.floorRoot().Key()}
	}
	w, err := v.readView(ctx, root, lsn)
	if err := v.confirm(ctx, st, err); err != nil {
		return view{}, err
	}
	v.remember(st.epoch, w)
	return w, reserve(ctx, w.weight())
}
