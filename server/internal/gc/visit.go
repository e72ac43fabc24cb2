package gc

import (
	"cmp"
	"context"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// visitOnce records a usage for the segments of the extents that read returns. It
// does nothing if the object at key was already visited with that usage or a higher one.
func (s *referenceScan) visitOnce(key string, as usage, read func() ([]format.Extent, error)) error {
	s.mu.Lock()
	done := s.visited[key] >= as
	s.mu.Unlock()
	if done {
		return nil
	}
	extents, err := read()
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.visited[key] = max(s.visited[key], as)
	var last remote.SegmentID
	for _, e := range extents {
		if e.Content == format.Data && e.Frame.Segment.ID != last {
			last = e.Frame.Segment.ID
			s.recordLocked(format.SegmentKey(last), as)
		}
	}
	return nil
}

func (s *referenceScan) recordLocked(key string, as usage) {
	s.references.usage[key] = max(s.references.usage[key], as)
}

func (s *referenceScan) visitCommit(ctx context.Context, id graft.VolumeID, lsn graft.LSN, as usage) error {
	return s.visitOnce(format.LogKey(id, lsn), as, func() ([]format.Extent, error) {
		c, err := s.bucket.ReadCommit(ctx, id, lsn)
		if err != nil {
			return nil, err
		}
		if c.Kind == remote.KindDelete && as == inUse && !s.dryRun {
			// The process that deleted the volume died before it raised the floor.
			err = s.bucket.RaiseFloorToTombstone(ctx, c.Entry)
		}
		return c.Extents, cmp.Or(c.Unwritable, err)
	})
}

func (s *referenceScan) visitRoot(ctx context.Context, ref format.RootRef, as usage) error {
	return s.visitOnce(ref.Key(), as, func() ([]format.Extent, error) {
		root, err := s.bucket.ReadRoot(ctx, ref)
		if err != nil {
			return nil, err
		}
		err = parallel.ForEach(ctx, len(root.Parts), bucket.PartsAtOnce, func(ctx context.Context, i int) error {
			return s.visitPart(ctx, root.Parts[i], as)
		})
		return nil, cmp.Or(root.Unwritable, err)
	})
}

func (s *referenceScan) visitPart(ctx context.Context, ref format.PartRef, as usage) error {
	key := format.PartKey(ref.ID)
	s.mu.Lock()
	s.recordLocked(key, as)
	s.mu.Unlock()
	return s.visitOnce(key, as, func() ([]format.Extent, error) {
		part, err := s.bucket.ReadPart(ctx, ref)
		if err != nil {
			return nil, err
		}
		return part.Extents, part.Unwritable
	})
}
