package server

import (
	"cmp"
	"context"
	"errors"

	"graft"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/index"
	"graft/server/internal/volume"
)

// Checkpoint implements remote.Remote. It drops the history before a commit by making
// that commit the floor. It deletes nothing: garbage collection does that.
func (s *Server) Checkpoint(ctx context.Context, id graft.VolumeID, at graft.Point) (graft.LSN, error) {
	floor, _, err := s.checkpoint(ctx, id, at, false)
	return floor, err
}

// checkpoint also reports whether it raised the floor or, in a dry run, would have.
func (s *Server) checkpoint(ctx context.Context, id graft.VolumeID, at graft.Point, dryRun bool) (floor graft.LSN, raised bool, err error) {
	v := s.volumes.Acquire(id)
	defer s.volumes.Release(v)
	err = v.Attempt(ctx, nil, func(st *volume.State) error {
		floor = st.Oldest()
		target, err := commitAt(ctx, v, st, at)
		if errors.Is(err, graft.ErrGone) || errors.Is(err, errBeforeFirst) {
			return nil
		}
		if err != nil || target.Snapshot.LSN <= floor {
			return err
		}
		// Fix the target LSN, so that retries do not follow new commits.
		at = graft.Point{LSN: target.Snapshot.LSN}
		raised = true
		if dryRun {
			return nil
		}
		if err := s.raiseFloor(ctx, v, st, at.LSN); err != nil {
			return err
		}
		// Another checkpoint may have written the next floor first. The next attempt
		// reads the new floor, and ends if that is high enough.
		return volume.ErrStale
	})
	return floor, raised, err
}

// raiseFloor writes new segments, then parts, then roots under the next floor's number,
// and last that floor. Readers see none of it until the floor exists.
func (s *Server) raiseFloor(ctx context.Context, v *volume.Volume, st *volume.State, lsn graft.LSN) error {
	if _, err := s.bucket.WritableStore(ctx); err != nil {
		return err
	}
	target, err := v.ViewAt(ctx, st, lsn)
	if err != nil {
		return err
	}
	if err := cmp.Or(st.CheckWritable(st.View), st.CheckWritable(target)); err != nil {
		return err
	}
	pin := gcpin.New(s.bucket)
	defer pin.RenewInBackground(ctx)()
	relocated, err := s.relocatePages(ctx, v.ID(), target, pin)
	if err != nil {
		return err
	}
	// Relocating can take long, and there may be many new commits by now.
	fresh, err := v.Sync(ctx)
	if err != nil {
		return err
	}
	if fresh.Floor().Number != st.Floor().Number || fresh.Deleted() || fresh.LSN() < lsn ||
		checkInHistory(ctx, v, fresh, target.Head().Snapshot) != nil {
		return volume.ErrStale
	}
	roots, err := s.rebuildIndexes(ctx, fresh, target, index.NewWriter(s.parts, pin, s.opts.PartExtents, relocated))
	if err == nil {
		err = v.PublishRoots(ctx, fresh, pin, roots...)
	}
	if err != nil {
		return err
	}
	floor := &format.Floor{Number: st.Floor().Number + 1, Entry: target.Head(), Writers: target.Writers()}
	return s.bucket.Ensure(ctx, floor.Key(), floor.Encode())
}

// rebuildIndexes builds the indexes for the next floor: at the floor's commit, which is
// target, at some commits after it, and at the newest commit.
func (s *Server) rebuildIndexes(ctx context.Context, st *volume.State, target index.View, w *index.Writer) ([]*format.Root, error) {
	between, err := s.rootsToRebuild(ctx, st, target.LSN())
	if err != nil {
		return nil, err
	}
	var roots []*format.Root
	rebuild := func(source index.View) error {
		if source.Root.Unwritable != nil {
			return source.Root.Unwritable
		}
		root, err := w.Build(ctx, source, st.Floor().Number+1)
		roots = append(roots, root)
		return err
	}
	err = rebuild(target)
	for i := 0; err == nil && i < len(between); i++ {
		var root *format.Root
		if root, err = s.bucket.ReadRoot(ctx, between[i]); err == nil {
			err = rebuild(index.View{Root: root})
		}
	}
	if err == nil && st.LSN() > target.LSN() {
		err = rebuild(st.View)
	}
	return roots, err
}

// maxRebuiltRoots limits the indexes between the floor and the newest commit that a
// checkpoint rebuilds. Without any, reading an old snapshot would mean reading every
// commit since the floor.
const maxRebuiltRoots = 64

// rootsToRebuild picks evenly spaced roots between the next floor and the newest commit.
func (s *Server) rootsToRebuild(ctx context.Context, st *volume.State, floor graft.LSN) ([]format.RootRef, error) {
	last := st.LSN()
	spacing := max(graft.LSN(s.opts.IndexCommits), (last-floor)/maxRebuiltRoots)
	if last-floor <= spacing {
		return nil, nil
	}
	var picked []format.RootRef
	err := s.bucket.EachRoot(ctx, st.Info().ID, st.Floor().Number, func(ref format.RootRef) bool {
		if ref.LSN > floor && ref.LSN+spacing <= last {
			picked = append(picked, ref)
			last = ref.LSN
		}
		return ref.LSN > floor
	})
	return picked, err
}
