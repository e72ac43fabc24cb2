// Package verify checks that every object which a volume needs is in the store, and
// is intact.
package verify

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// segmentsAtOnce limits the segments that a verification holds in memory.
const segmentsAtOnce = 10

// A verification is one pass over a volume. It uses no cache, and continues after it
// finds damage.
type verification struct {
	bucket *bucket.Bucket
	id     graft.VolumeID

	mu sync.Mutex // guards the fields below, and serializes the calls of progress
	// problems has a message for each damaged object, by key.
	problems map[string]string
	commits  map[graft.LSN]format.Entry
	// parts has, for each part that was read, its pages that are not holes.
	parts map[format.PartID]*roaring.Bitmap
	// expected has the extents that each segment must hold.
	expected map[remote.SegmentID]map[format.Extent]struct{}
}

// Volume verifies a volume, and returns one message for each object that is missing
// or damaged.
func Volume(ctx context.Context, b *bucket.Bucket, id graft.VolumeID, progress remote.Progress) ([]string, error) {
	if id.IsZero() {
		return nil, bucket.ErrNoVolumeID
	}
	for {
		inv, err := b.TakeInventory(ctx, id)
		if err != nil {
			return nil, err
		}
		if inv.IsUnfinishedFork() {
			return nil, &bucket.NoVolumeError{IDOrName: id.String()}
		}
		v := &verification{
			bucket: b, id: id, problems: map[string]string{}, commits: map[graft.LSN]format.Entry{},
			parts: map[format.PartID]*roaring.Bitmap{}, expected: map[remote.SegmentID]map[format.Extent]struct{}{},
		}
		if err := v.run(ctx, inv, progress); err != nil || len(v.problems) == 0 {
			return nil, err
		}
		// If a checkpoint has run meanwhile, the missing objects may be ones that it dropped.
		raised, err := b.HasFloorAfter(ctx, id, inv.NewestFloor())
		if err != nil || !raised {
			return slices.Sorted(maps.Values(v.problems)), err
		}
	}
}

// recordDamage records err as a problem of the object at key if it is a
// graft.ErrDamaged, and returns any other error.
func (v *verification) recordDamage(key string, err error) error {
	if !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if _, known := v.problems[key]; !known {
		v.problems[key] = err.Error()
	}
	return nil
}

func (v *verification) run(ctx context.Context, inv *bucket.Inventory, progress remote.Progress) error {
	floor, err := v.bucket.ReadFloor(ctx, v.id, inv.NewestFloor())
	if err != nil {
		// Without the floor, it is unknown which commits should exist.
		return v.recordDamage(format.FloorKey(v.id, inv.NewestFloor()), err)
	}
	if floor.Kind == remote.KindDelete {
		return bucket.DeletedError(v.id)
	}
	if err := v.checkNames(ctx); err != nil {
		return err
	}
	if err := v.checkLog(ctx, floor, inv.Head()); err != nil {
		return err
	}
	if v.commits[inv.Head()].Kind == remote.KindDelete {
		return bucket.DeletedError(v.id)
	}
	oldest := format.RootRef{Volume: v.id, Floor: floor.Number, LSN: max(floor.Snapshot.LSN, 1)}
	if (floor.Number > 0 || v.commits[1].Kind == remote.KindFork) && !inv.HasRoot(oldest) {
		_ = v.recordDamage(oldest.Key(), &bucket.MissingError{Key: oldest.Key()}) // nil for damage
	}
	for _, root := range inv.Roots {
		if root.Ref.Floor == floor.Number && floor.Keeps(root.Ref) {
			if err := v.recordDamage(root.Key, v.checkRoot(ctx, root.Ref)); err != nil {
				return err
			}
		}
	}
	return v.checkSegments(ctx, progress)
}

// checkNames checks the store object, the volume object and the claim to its name.
func (v *verification) checkNames(ctx context.Context) error {
	_, err := v.bucket.ReadStore(ctx)
	if err := v.recordDamage(format.StoreKey, err); err != nil {
		return err
	}
	info, err := v.bucket.ReadVolume(ctx, v.id)
	if bucket.IsNoVolume(err) {
		err = &bucket.MissingError{Key: format.VolumeKey(v.id)}
	}
	if err != nil || info.Name == "" {
		return v.recordDamage(format.VolumeKey(v.id), err)
	}
	key := format.NameKey(info.Name, info.Claim)
	data, err := v.bucket.Get(ctx, key)
	if err == nil {
		_, err = format.DecodeClaim(info.Name, info.Claim, data)
	}
	return v.recordDamage(key, err)
}

func (v *verification) checkLog(ctx context.Context, floor *format.Floor, head graft.LSN) error {
	oldest := floor.Snapshot.LSN
	first := max(oldest, 1)
	head = max(head, oldest)
	err := parallel.ForEach(ctx, int(min(head+1-first, 1<<62)), bucket.ParallelRequests, func(ctx context.Context, i int) error {
		lsn := first + graft.LSN(i)
		commit, err := v.bucket.ReadCommit(ctx, v.id, lsn)
		if err != nil {
			return v.recordDamage(format.LogKey(v.id, lsn), err)
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.commits[lsn] = commit.Entry
		if lsn > oldest {
			v.expectLocked(commit.Extents)
		}
		return nil
	})
	for lsn, e := range v.commits {
		parent, known := v.commits[lsn-1]
		if (known || lsn == 1) && e.Parent != parent.Snapshot.Commit || lsn == oldest && e.Snapshot != floor.Snapshot {
			key := format.LogKey(v.id, lsn)
			_ = v.recordDamage(key, format.Damaged(key, "it does not continue the history before it")) // nil for damage
		}
	}
	return err
}

func (v *verification) expectLocked(extents []format.Extent) {
	for _, e := range extents {
		if e.Content != format.Data {
			continue
		}
		id := e.Frame.Segment.ID
		if v.expected[id] == nil {
			v.expected[id] = map[format.Extent]struct{}{}
		}
		e.LSN = 0
		v.expected[id][e] = struct{}{}
	}
}

func (v *verification) checkRoot(ctx context.Context, ref format.RootRef) error {
	root, err := v.bucket.ReadRoot(ctx, ref)
	if err != nil {
		return err
	}
	if e, known := v.commits[ref.LSN]; known && e.Snapshot != root.Snapshot {
		return format.Damaged(ref.Key(), "it was made from another commit than the log has")
	}
	data := make([]*roaring.Bitmap, len(root.Parts))
	err = parallel.ForEach(ctx, len(root.Parts), bucket.PartsAtOnce, func(ctx context.Context, i int) (err error) {
		data[i], err = v.checkPart(ctx, root.Parts[i])
		return v.recordDamage(format.PartKey(root.Parts[i].ID), err)
	})
	if err == nil && !slices.Contains(data, nil) && !roaring.FastOr(data...).Equals(root.Data) {
		return format.Damaged(ref.Key(), "its set of pages is not that of its parts")
	}
	return err
}

func (v *verification) checkPart(ctx context.Context, ref format.PartRef) (*roaring.Bitmap, error) {
	v.mu.Lock()
	data := v.parts[ref.ID]
	v.mu.Unlock()
	if data != nil {
		return data, nil
	}
	part, err := v.bucket.ReadPart(ctx, ref)
	if err != nil {
		return nil, err
	}
	data = roaring.New()
	extent.AddToSet(data, slices.DeleteFunc(part.Extents, func(e format.Extent) bool { return e.Content == format.Hole }))
	data.RunOptimize()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.parts[ref.ID] = data
	v.expectLocked(part.Extents)
	return data, nil
}

func (v *verification) checkSegments(ctx context.Context, progress remote.Progress) error {
	ids := slices.Collect(maps.Keys(v.expected))
	var done int64
	return parallel.ForEach(ctx, len(ids), segmentsAtOnce, func(ctx context.Context, i int) error {
		key := format.SegmentKey(ids[i])
		data, err := v.bucket.Get(ctx, key)
		if err == nil {
			err = format.CheckSegment(ids[i], data, slices.Collect(maps.Keys(v.expected[ids[i]])))
		}
		v.mu.Lock()
		done++
		progress.Report(done, int64(len(ids)))
		v.mu.Unlock()
		return v.recordDamage(key, err)
	})
}
