package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// A use says why an object stays.
type use uint8

const (
	unused use = iota
	// held is what a checkpoint gave up less than the grace ago. A fork or a
	// restore that began before may be about to name it, whatever its mark says.
	held
	inUse
)

// A survey finds what the volumes need. Looking again reads only what is new.
type survey struct {
	*Server
	req remote.CollectRequest
	// began is the store's time when the collection began.
	began time.Time

	mu sync.Mutex // guards the fields below
	// uses has the segments and parts that are named, by key.
	uses map[string]use
	// read has the objects whose names are in uses, and as what.
	read map[string]use
	// superseded has the commits and roots that a floor has given up: as held, or
	// as unused once the grace has passed.
	superseded map[objstore.Object]use
}

// volumesAtOnce times parallelRequests bounds a survey's requests.
const volumesAtOnce = 8

// look surveys every volume, and fails if any cannot be read.
func (y *survey) look(ctx context.Context, progress func(done, total int64)) error {
	ids, err := y.volumeIDs(ctx)
	if err != nil {
		return err
	}
	y.superseded = map[objstore.Object]use{}
	var done atomic.Int64
	return inParallel(ctx, len(ids), volumesAtOnce, func(ctx context.Context, i int) error {
		// A checkpoint and another collection may take objects from under the listing.
		err := y.volume(ctx, ids[i])
		for attempt := 1; isMissing(err) && attempt < maxAttempts/2; attempt++ {
			err = y.volume(ctx, ids[i])
		}
		if errors.Is(err, graft.ErrDamaged) || errors.Is(err, graft.ErrUnsupported) {
			return fmt.Errorf("nothing was deleted, as volume %s cannot be read: %w", ids[i], err)
		}
		y.mu.Lock()
		defer y.mu.Unlock()
		progress(done.Add(1), int64(len(ids)))
		return err
	})
}

// settled reports whether the grace has passed since a time of the store's.
func (y *survey) settled(since time.Time) bool {
	return y.req.Grace == 0 || y.began.Sub(since) >= y.req.Grace
}

func (y *survey) volume(ctx context.Context, id graft.VolumeID) error {
	inv, err := y.takeInventory(ctx, id)
	if err != nil {
		return err
	}
	floor, err := y.readFloor(ctx, id, inv.floor())
	if err != nil {
		return err
	}
	if floor.Kind != remote.KindDelete {
		if abandoned, err := y.checkLive(ctx, inv, floor); err != nil {
			return err
		} else if abandoned {
			// No commit or root has an LSN this high.
			all := &format.Floor{}
			all.Snapshot.LSN = ^graft.LSN(0)
			return y.givenUp(ctx, inv, all, all)
		}
	}
	if floor.Unwritable != nil {
		return floor.Unwritable
	}
	if err := y.kept(ctx, inv, floor); err != nil {
		return err
	}
	settled := &format.Floor{}
	for _, f := range inv.floors {
		if y.settled(f.Modified) {
			settled, err = y.readFloor(ctx, id, f.name)
			break
		}
	}
	if errors.Is(err, graft.ErrDamaged) {
		settled, err = &format.Floor{}, nil // it only delays, until the next floor has settled
	}
	if err != nil {
		return err
	}
	return y.givenUp(ctx, inv, floor, settled)
}

// checkLive checks the object of a volume that is not buried, and reports whether
// it is a fork that will never be finished. It gives up one that has had the
// grace to finish: the create-only write decides between the two.
func (y *survey) checkLive(ctx context.Context, inv *inventory, floor *format.Floor) (abandoned bool, err error) {
	if inv.unfinishedFork() {
		if inv.head() == 0 || y.req.DryRun || !y.settled(inv.modified) {
			return false, nil
		}
		info := &format.Volume{Volume: remote.Volume{ID: inv.id}, Abandoned: true}
		if err := y.ensure(ctx, format.VolumeKey(inv.id), info.Encode()); err != nil {
			return false, err
		}
	}
	info, err := y.readVolume(ctx, inv.id)
	switch {
	case errors.Is(err, graft.ErrDeleted):
		return true, nil
	case isNoVolume(err):
		return false, &missingError{format.VolumeKey(inv.id)}
	case err != nil:
		return false, err
	}
	root := format.RootRef{Volume: inv.id, Floor: floor.Number, LSN: max(floor.Snapshot.LSN, 1)}
	if (floor.Number > 0 || info.First != nil) && !inv.hasRoot(root) {
		return false, &missingError{root.Key()}
	}
	return false, info.Unwritable
}

// kept notes what the commits from the floor on need. The floor's own commit has
// a root, which stands for it.
func (y *survey) kept(ctx context.Context, inv *inventory, floor *format.Floor) error {
	if floor.Kind == remote.KindDelete {
		return nil
	}
	// A listing beside a writer may skip an entry, so the log is read by number.
	first, head := floor.Snapshot.LSN+1, inv.head()
	if inv.unfinishedFork() {
		head = 0
	}
	err := inParallel(ctx, int(min(max(head+1, first)-first, 1<<62)), parallelRequests, func(ctx context.Context, i int) error {
		return y.commit(ctx, inv.id, first+graft.LSN(i), inUse)
	})
	for _, root := range inv.roots {
		if err == nil && keeps(floor, root.name) {
			err = y.root(ctx, root.name, inUse)
		}
	}
	return err
}

// givenUp notes what lies below the floor. Some of it may be gone already, and
// damage to it harms no one.
func (y *survey) givenUp(ctx context.Context, inv *inventory, floor, settled *format.Floor) error {
	superseded := map[objstore.Object]use{}
	var holds []func(context.Context) error
	for _, c := range inv.log {
		if c.name < settled.Snapshot.LSN {
			superseded[c.Object] = unused
		} else if c.name < floor.Snapshot.LSN {
			superseded[c.Object] = held
		}
		if c.name > settled.Snapshot.LSN && c.name <= floor.Snapshot.LSN {
			holds = append(holds, func(ctx context.Context) error { return y.commit(ctx, inv.id, c.name, held) })
		}
	}
	for _, root := range inv.roots {
		if !keeps(settled, root.name) {
			superseded[root.Object] = unused
		} else if !keeps(floor, root.name) {
			superseded[root.Object] = held
			holds = append(holds, func(ctx context.Context) error { return y.root(ctx, root.name, held) })
		}
	}
	y.mu.Lock()
	maps.Copy(y.superseded, superseded)
	y.mu.Unlock()
	return inParallel(ctx, len(holds), parallelRequests, func(ctx context.Context, i int) error {
		if err := holds[i](ctx); !errors.Is(err, graft.ErrDamaged) {
			return err
		}
		return nil
	})
}

// once calls read, which returns the extents that an object names, unless the
// object has been read for as good a use.
func (y *survey) once(key string, as use, read func() ([]format.Extent, error)) error {
	y.mu.Lock()
	done := y.read[key] >= as
	y.mu.Unlock()
	if done {
		return nil
	}
	extents, err := read()
	if err != nil {
		return err
	}
	y.mu.Lock()
	defer y.mu.Unlock()
	y.read[key] = max(y.read[key], as)
	var last remote.SegmentID
	for _, e := range extents {
		if e.Content == format.Data && e.Frame.Segment.ID != last {
			last = e.Frame.Segment.ID
			y.useLocked(format.SegmentKey(last), as)
		}
	}
	return nil
}

func (y *survey) useLocked(key string, as use) { y.uses[key] = max(y.uses[key], as) }

func (y *survey) commit(ctx context.Context, id graft.VolumeID, lsn graft.LSN, as use) error {
	return y.once(format.LogKey(id, lsn), as, func() ([]format.Extent, error) {
		c, err := y.readCommit(ctx, id, lsn)
		if err != nil {
			return nil, err
		}
		if c.Kind == remote.KindDelete && as == inUse && !y.req.DryRun {
			// Whoever deleted the volume died before raising the floor.
			err = y.bury(ctx, c.Entry)
		}
		return c.Extents, cmp.Or(c.Unwritable, err)
	})
}

func (y *survey) root(ctx context.Context, ref format.RootRef, as use) error {
	return y.once(ref.Key(), as, func() ([]format.Extent, error) {
		root, err := y.readRoot(ctx, ref)
		if err != nil {
			return nil, err
		}
		return nil, cmp.Or(root.Unwritable, inParallel(ctx, len(root.Parts), partsAtOnce, func(ctx context.Context, i int) error {
			return y.part(ctx, root.Parts[i], as)
		}))
	})
}

func (y *survey) part(ctx context.Context, ref format.PartRef, as use) error {
	key := format.PartKey(ref.ID)
	y.mu.Lock()
	y.useLocked(key, as)
	y.mu.Unlock()
	return y.once(key, as, func() ([]format.Extent, error) {
		part, err := y.readPart(ctx, ref)
		if err != nil {
			return nil, err
		}
		return part.Extents, part.Unwritable
	})
}
