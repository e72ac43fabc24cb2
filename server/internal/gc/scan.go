package gc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// A usage says whether an object must be kept. A higher value overrides a lower one.
type usage uint8

const (
	unused usage = iota
	// recentlyDropped is for an object that a checkpoint dropped less than the grace
	// period ago. A fork or a restore that began before the checkpoint may be about to
	// reference it, however old its mark is.
	recentlyDropped
	inUse
)

// references is the result of a scan.
type references struct {
	// usage has the segments and parts that are referenced, by key.
	usage map[string]usage
	// belowFloor has the commits and roots that a checkpoint has dropped. They are
	// recentlyDropped until the grace period has passed, and then unused.
	belowFloor map[objstore.Object]usage
}

// A referenceScan finds the objects that the volumes need. A repeated scan reads
// only the objects that are new.
type referenceScan struct {
	bucket *bucket.Bucket
	grace  gracePeriod
	dryRun bool

	mu         sync.Mutex // guards the fields below, and serializes the calls of progress
	references references
	// visited has, by key, the commits, roots and parts whose references have been
	// recorded, and with which usage.
	visited map[string]usage
}

func newReferenceScan(b *bucket.Bucket, grace gracePeriod, dryRun bool) *referenceScan {
	return &referenceScan{bucket: b, grace: grace, dryRun: dryRun, references: references{usage: map[string]usage{}}, visited: map[string]usage{}}
}

const (
	// volumesAtOnce times bucket.ParallelRequests limits the requests of a scan.
	volumesAtOnce = 8
	// scanAttempts limits how often a volume is scanned while objects are missing.
	scanAttempts = 4
)

// scanAll scans every volume, and fails if any cannot be read.
func (s *referenceScan) scanAll(ctx context.Context, progress func(done, total int64)) error {
	ids, err := s.bucket.VolumeIDs(ctx)
	if err != nil {
		return err
	}
	s.references.belowFloor = map[objstore.Object]usage{}
	var done int64
	return parallel.ForEach(ctx, len(ids), volumesAtOnce, func(ctx context.Context, i int) error {
		// After a checkpoint, another run may delete objects that this one has listed.
		err := s.scanVolume(ctx, ids[i])
		for attempt := 1; bucket.IsMissing(err) && attempt < scanAttempts; attempt++ {
			err = s.scanVolume(ctx, ids[i])
		}
		if errors.Is(err, graft.ErrDamaged) || errors.Is(err, graft.ErrUnsupported) {
			return fmt.Errorf("nothing was deleted, as volume %s cannot be read: %w", ids[i], err)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		done++
		progress(done, int64(len(ids)))
		return err
	})
}

func (s *referenceScan) scanVolume(ctx context.Context, id graft.VolumeID) error {
	inv, err := s.bucket.TakeInventory(ctx, id)
	if err != nil {
		return err
	}
	floor, err := s.bucket.ReadFloor(ctx, id, inv.NewestFloor())
	if err != nil {
		return err
	}
	if floor.Kind != remote.KindDelete {
		abandoned, err := s.checkVolumeObject(ctx, inv, floor)
		if err != nil {
			return err
		}
		if abandoned {
			aboveAll := &format.Floor{}
			aboveAll.Snapshot.LSN = ^graft.LSN(0)
			return s.scanDropped(ctx, inv, aboveAll, aboveAll)
		}
	}
	if floor.Unwritable != nil {
		return floor.Unwritable
	}
	if err := s.scanKept(ctx, inv, floor); err != nil {
		return err
	}
	agedFloor, err := s.readAgedFloor(ctx, inv)
	if err != nil {
		return err
	}
	return s.scanDropped(ctx, inv, floor, agedFloor)
}

// readAgedFloor returns the newest floor that is older than the grace period, or the
// zero floor.
func (s *referenceScan) readAgedFloor(ctx context.Context, inv *bucket.Inventory) (*format.Floor, error) {
	for _, listed := range inv.Floors {
		if !s.grace.hasPassedSince(listed.Modified) {
			continue
		}
		floor, err := s.bucket.ReadFloor(ctx, inv.ID, listed.Ref)
		if errors.Is(err, graft.ErrDamaged) {
			break // this only delays deletion, until a newer floor is old enough
		}
		return floor, err
	}
	return &format.Floor{}, nil
}

// checkVolumeObject checks a volume whose floor is not at a tombstone, and reports
// whether the volume is an abandoned fork.
//
// If a fork is still unfinished after the grace period, it abandons the fork by
// writing the volume object itself. Should the fork be about to finish, the
// create-only write lets only one of the two succeed.
func (s *referenceScan) checkVolumeObject(ctx context.Context, inv *bucket.Inventory, floor *format.Floor) (abandoned bool, err error) {
	if inv.IsUnfinishedFork() {
		if inv.Head() == 0 || s.dryRun || !s.grace.hasPassedSince(inv.Modified) {
			return false, nil
		}
		info := &format.Volume{Volume: remote.Volume{ID: inv.ID}, Abandoned: true}
		if err := s.bucket.Ensure(ctx, format.VolumeKey(inv.ID), info.Encode()); err != nil {
			return false, err
		}
	}
	info, err := s.bucket.ReadVolume(ctx, inv.ID)
	switch {
	case errors.Is(err, graft.ErrDeleted):
		return true, nil
	case bucket.IsNoVolume(err):
		return false, &bucket.MissingError{Key: format.VolumeKey(inv.ID)}
	case err != nil:
		return false, err
	}
	root := format.RootRef{Volume: inv.ID, Floor: floor.Number, LSN: max(floor.Snapshot.LSN, 1)}
	if (floor.Number > 0 || info.First != nil) && !inv.HasRoot(root) {
		return false, &bucket.MissingError{Key: root.Key()}
	}
	return false, info.Unwritable
}

// scanKept records the references of the commits and roots from the floor on. The
// floor's own commit is not read, because its root has the same references.
func (s *referenceScan) scanKept(ctx context.Context, inv *bucket.Inventory, floor *format.Floor) error {
	if floor.Kind == remote.KindDelete {
		return nil
	}
	// A listing may skip a commit that is being written, so the log is read by number.
	first := floor.Snapshot.LSN + 1
	head := inv.Head()
	if inv.IsUnfinishedFork() {
		head = 0
	}
	count := int(min(max(head+1, first)-first, 1<<62))
	err := parallel.ForEach(ctx, count, bucket.ParallelRequests, func(ctx context.Context, i int) error {
		return s.visitCommit(ctx, inv.ID, first+graft.LSN(i), inUse)
	})
	for _, root := range inv.Roots {
		if err == nil && floor.Keeps(root.Ref) {
			err = s.visitRoot(ctx, root.Ref, inUse)
		}
	}
	return err
}

// scanDropped records the commits and roots below the floor. Those from agedFloor on
// are recentlyDropped, with the objects that they reference. It ignores missing and
// damaged objects, since no reader needs them.
func (s *referenceScan) scanDropped(ctx context.Context, inv *bucket.Inventory, floor, agedFloor *format.Floor) error {
	belowFloor := map[objstore.Object]usage{}
	var visits []task
	for _, c := range inv.Log {
		if c.Ref < agedFloor.Snapshot.LSN {
			belowFloor[c.Object] = unused
		} else if c.Ref < floor.Snapshot.LSN {
			belowFloor[c.Object] = recentlyDropped
		}
		if c.Ref > agedFloor.Snapshot.LSN && c.Ref <= floor.Snapshot.LSN {
			visits = append(visits, func(ctx context.Context) error { return s.visitCommit(ctx, inv.ID, c.Ref, recentlyDropped) })
		}
	}
	for _, root := range inv.Roots {
		if !agedFloor.Keeps(root.Ref) {
			belowFloor[root.Object] = unused
		} else if !floor.Keeps(root.Ref) {
			belowFloor[root.Object] = recentlyDropped
			visits = append(visits, func(ctx context.Context) error { return s.visitRoot(ctx, root.Ref, recentlyDropped) })
		}
	}
	s.mu.Lock()
	maps.Copy(s.references.belowFloor, belowFloor)
	s.mu.Unlock()
	return parallel.ForEach(ctx, len(visits), bucket.ParallelRequests, func(ctx context.Context, i int) error {
		if err := visits[i](ctx); !errors.Is(err, graft.ErrDamaged) {
			return err
		}
		return nil
	})
}
