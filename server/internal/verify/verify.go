package server

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/server/internal/format"
)

// A verification reads a volume from the store, past every cache, and goes on
// after damage.
type verification struct {
	*Server
	id graft.VolumeID

	mu sync.Mutex // guards the fields below, and orders the calls of progress
	// problems has a line for each object, by key.
	problems map[string]string
	commits  map[graft.LSN]format.Entry
	// parts has the pages with data of each part that was read.
	parts map[format.PartID]*roaring.Bitmap
	// wanted has what is looked for in each segment.
	wanted map[remote.SegmentID]map[format.Extent]struct{}
}

// Verify implements remote.Keeper.
func (s *Server) Verify(ctx context.Context, id graft.VolumeID, progress remote.Progress) ([]string, error) {
	if id.IsZero() {
		return nil, errNoVolumeID
	}
	for {
		inv, err := s.takeInventory(ctx, id)
		if err != nil {
			return nil, err
		}
		if inv.unfinishedFork() {
			return nil, &noVolumeError{id.String()}
		}
		c := &verification{
			Server: s, id: id, problems: map[string]string{}, commits: map[graft.LSN]format.Entry{},
			parts: map[format.PartID]*roaring.Bitmap{}, wanted: map[remote.SegmentID]map[format.Extent]struct{}{},
		}
		if err := c.run(ctx, inv, progress); err != nil || len(c.problems) == 0 {
			return nil, err
		}
		// What a checkpoint gave up meanwhile is not missing.
		rose, err := s.exists(ctx, format.FloorKey(id, inv.floor()+1))
		if err != nil || !rose {
			return slices.Sorted(maps.Values(c.problems)), err
		}
	}
}

// note keeps an error that is damage, and returns any other.
func (c *verification) note(key string, err error) error {
	if !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.problems[key]; !known {
		c.problems[key] = err.Error()
	}
	return nil
}

func (c *verification) run(ctx context.Context, inv *inventory, progress remote.Progress) error {
	floor, err := c.readFloor(ctx, c.id, inv.floor())
	if err != nil {
		// With no floor, nothing says which commits are kept.
		return c.note(format.FloorKey(c.id, inv.floor()), err)
	}
	if floor.Kind == remote.KindDelete {
		return deletedError(c.id)
	}
	if err := c.checkNames(ctx); err != nil {
		return err
	}
	if err := c.checkLog(ctx, floor, inv.head()); err != nil {
		return err
	}
	if c.commits[inv.head()].Kind == remote.KindDelete {
		return deletedError(c.id)
	}
	oldest := format.RootRef{Volume: c.id, Floor: floor.Number, LSN: max(floor.Snapshot.LSN, 1)}
	if (floor.Number > 0 || c.commits[1].Kind == remote.KindFork) && !inv.hasRoot(oldest) {
		_ = c.note(oldest.Key(), &missingError{oldest.Key()}) // it is damage
	}
	for _, root := range inv.roots {
		if root.name.Floor == floor.Number && keeps(floor, root.name) {
			if err := c.note(root.Key, c.checkRoot(ctx, root.name)); err != nil {
				return err
			}
		}
	}
	return c.checkSegments(ctx, progress)
}

func (c *verification) checkNames(ctx context.Context) error {
	_, err := c.readStore(ctx)
	if err := c.note(format.StoreKey, err); err != nil {
		return err
	}
	info, err := c.readVolume(ctx, c.id)
	if isNoVolume(err) {
		err = &missingError{format.VolumeKey(c.id)}
	}
	if err != nil || info.Name == "" {
		return c.note(format.VolumeKey(c.id), err)
	}
	key := format.NameKey(info.Name, info.Claim)
	b, err := c.get(ctx, key)
	if err == nil {
		_, err = format.DecodeClaim(info.Name, info.Claim, b)
	}
	return c.note(key, err)
}

func (c *verification) checkLog(ctx context.Context, floor *format.Floor, head graft.LSN) error {
	oldest := floor.Snapshot.LSN
	first, head := max(oldest, 1), max(head, oldest)
	err := inParallel(ctx, int(min(head+1-first, 1<<62)), parallelRequests, func(ctx context.Context, i int) error {
		lsn := first + graft.LSN(i)
		commit, err := c.readCommit(ctx, c.id, lsn)
		if err != nil {
			return c.note(format.LogKey(c.id, lsn), err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.commits[lsn] = commit.Entry
		if lsn > oldest {
			c.wantLocked(commit.Extents)
		}
		return nil
	})
	for lsn, e := range c.commits {
		parent, known := c.commits[lsn-1]
		if (known || lsn == 1) && e.Parent != parent.Snapshot.Commit || lsn == oldest && e.Snapshot != floor.Snapshot {
			key := format.LogKey(c.id, lsn)
			_ = c.note(key, format.Damaged(key, "it does not continue the history before it")) // it is damage
		}
	}
	return err
}

func (c *verification) wantLocked(extents []format.Extent) {
	for _, e := range extents {
		if e.Content != format.Data {
			continue
		}
		id := e.Frame.Segment.ID
		if c.wanted[id] == nil {
			c.wanted[id] = map[format.Extent]struct{}{}
		}
		e.LSN = 0
		c.wanted[id][e] = struct{}{}
	}
}

func (c *verification) checkRoot(ctx context.Context, ref format.RootRef) error {
	root, err := c.readRoot(ctx, ref)
	if err != nil {
		return err
	}
	if e, known := c.commits[ref.LSN]; known && e.Snapshot != root.Snapshot {
		return format.Damaged(ref.Key(), "it was made from another commit than the log has")
	}
	data := make([]*roaring.Bitmap, len(root.Parts))
	err = inParallel(ctx, len(root.Parts), partsAtOnce, func(ctx context.Context, i int) (err error) {
		data[i], err = c.checkPart(ctx, root.Parts[i])
		return c.note(format.PartKey(root.Parts[i].ID), err)
	})
	if err == nil && !slices.Contains(data, nil) && !roaring.FastOr(data...).Equals(root.Data) {
		return format.Damaged(ref.Key(), "its set of pages is not that of its parts")
	}
	return err
}

func (c *verification) checkPart(ctx context.Context, ref format.PartRef) (*roaring.Bitmap, error) {
	c.mu.Lock()
	data := c.parts[ref.ID]
	c.mu.Unlock()
	if data != nil {
		return data, nil
	}
	part, err := c.readPart(ctx, ref)
	if err != nil {
		return nil, err
	}
	data = roaring.New()
	addExtents(data, slices.DeleteFunc(part.Extents, func(e format.Extent) bool { return e.Content == format.Hole }))
	data.RunOptimize()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.parts[ref.ID] = data
	c.wantLocked(part.Extents)
	return data, nil
}

func (c *verification) checkSegments(ctx context.Context, progress remote.Progress) error {
	ids := slices.Collect(maps.Keys(c.wanted))
	var done int64
	return inParallel(ctx, len(ids), segmentsAtOnce, func(ctx context.Context, i int) error {
		key := format.SegmentKey(ids[i])
		b, err := c.get(ctx, key)
		if err == nil {
			err = format.CheckSegment(ids[i], b, slices.Collect(maps.Keys(c.wanted[ids[i]])))
		}
		c.mu.Lock()
		done++
		progress.Report(done, int64(len(ids)))
		c.mu.Unlock()
		return c.note(key, err)
	})
}
