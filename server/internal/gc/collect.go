package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// A collection lists the segments and parts, surveys the volumes twice, and only
// then marks or deletes. It keeps no state but the marks, so it can be killed at
// any step, and run beside another.
type collection struct {
	survey
	progress remote.Progress
	// objects has the segments and parts from before the survey.
	objects []objstore.Object
	// marks has the time of each mark from before those, by the mark's key.
	marks map[string]time.Time

	counting sync.Mutex // guards result, and orders the calls of progress
	result   remote.Collected
}

// Collect implements remote.Keeper.
func (s *Server) Collect(ctx context.Context, req remote.CollectRequest, progress remote.Progress) (remote.Collected, error) {
	if req.Grace < 0 || req.Keep != nil && *req.Keep < 0 {
		return remote.Collected{}, fmt.Errorf("%w: a negative grace or age", graft.ErrInvalid)
	}
	store, err := s.readStore(ctx)
	if errors.Is(err, errNoStore) {
		return remote.Collected{}, nil
	}
	if err == nil {
		err = store.Unwritable
	}
	c := &collection{survey: survey{Server: s, req: req, uses: map[string]use{}, read: map[string]use{}}, progress: progress}
	for _, step := range []func(context.Context) error{c.checkpointAll, c.readClock, c.list, c.lookTwice, c.sweep} {
		if err == nil {
			err = step(ctx)
		}
	}
	return c.result, err
}

func (c *collection) checkpointAll(ctx context.Context) error {
	if c.req.Keep == nil {
		return nil
	}
	ids, err := c.volumeIDs(ctx)
	if err != nil {
		return err
	}
	at := graft.Point{Time: c.now().Add(-*c.req.Keep)}
	if *c.req.Keep == 0 {
		at = graft.Point{} // a writer's clock may be ahead of ours
	}
	// One volume that fails must not keep the others from being bounded.
	failures := make([]error, len(ids))
	err = inParallel(ctx, len(ids), volumesAtOnce/2, func(ctx context.Context, i int) error {
		_, rose, err := c.checkpoint(ctx, ids[i], at, c.req.DryRun)
		switch {
		case err == nil && rose:
			c.count(func(r *remote.Collected) { r.Checkpointed++ })
		case errors.Is(err, graft.ErrDamaged) || errors.Is(err, graft.ErrUnsupported):
			failures[i] = fmt.Errorf("nothing was deleted, as volume %s cannot be checkpointed: %w", ids[i], err)
		case !isNoVolume(err) && !errors.Is(err, graft.ErrDeleted):
			return err
		}
		return nil
	})
	return cmp.Or(err, cmp.Or(failures...))
}

func (c *collection) count(change func(*remote.Collected)) {
	c.counting.Lock()
	defer c.counting.Unlock()
	change(&c.result)
}

// readClock learns the time by the clock that dates the marks. A dry run writes
// nothing, and makes do with ours.
func (c *collection) readClock(ctx context.Context) error {
	if c.req.DryRun {
		c.began = c.now()
		return nil
	}
	if _, err := c.writableStore(ctx); err != nil || c.req.Grace == 0 {
		return err
	}
	if err := c.store.Put(ctx, format.ClockKey, format.EncodeMark(format.ClockKey)); err != nil {
		return err
	}
	clock, err := c.store.Stat(ctx, format.ClockKey)
	c.began = clock.Modified
	return needed(format.ClockKey, err)
}

// list passes over keys that are none of ours.
func (c *collection) list(ctx context.Context) error {
	c.marks = map[string]time.Time{}
	for _, prefix := range []string{format.MarksPrefix, format.PartsPrefix, format.SegmentsPrefix} {
		for object, err := range c.store.List(ctx, prefix, 0) {
			if err != nil {
				return err
			}
			name := strings.TrimPrefix(object.Key, prefix)
			if id, err := remote.ParseSegmentID(name); err != nil || id.String() != name {
				continue
			}
			if prefix == format.MarksPrefix {
				c.marks[object.Key] = object.Modified
			} else {
				c.objects = append(c.objects, object)
			}
		}
	}
	return nil
}

// The three long steps each take a third of the progress that is reported.
const stepSize = 1000

func (c *collection) report(step int64) func(done, total int64) {
	return func(done, total int64) { c.progress.Report(step*stepSize+done*stepSize/total, 3*stepSize) }
}

// lookTwice sees a reference that moves from one volume to another while the
// first look is between the two, as when a parent is forked and then deleted.
func (c *collection) lookTwice(ctx context.Context) error {
	if err := c.look(ctx, c.report(0)); err != nil {
		return err
	}
	return c.look(ctx, c.report(1))
}

func (c *collection) sweep(ctx context.Context) error {
	// Commits and roots go first, so that what is left of them names nothing gone.
	var first, then []func(context.Context) error
	for object, use := range c.superseded {
		if use == held {
			c.wait(object)
		} else {
			first = append(first, func(ctx context.Context) error { return c.delete(ctx, object) })
		}
	}
	for _, object := range c.objects {
		mark := format.MarkKey(object.Key)
		since, marked := c.marks[mark]
		use := c.uses[object.Key]
		if use != inUse {
			delete(c.marks, mark)
		}
		switch {
		case use == inUse:
		case use == unused && (marked || c.req.Grace == 0) && c.settled(since):
			then = append(then, func(ctx context.Context) error { return c.deleteMarked(ctx, object, marked) })
		default:
			c.wait(object)
			if !marked && !c.req.DryRun {
				then = append(then, func(ctx context.Context) error { return c.ensure(ctx, mark, format.EncodeMark(mark)) })
			}
		}
	}
	// The marks that are left have an object that is in use, or none.
	for mark := range c.marks {
		if !c.req.DryRun {
			first = append(first, func(ctx context.Context) error { return c.store.Delete(ctx, mark) })
		}
	}
	done, total := int64(0), int64(len(first)+len(then))
	for _, tasks := range [][]func(context.Context) error{first, then} {
		err := inParallel(ctx, len(tasks), parallelRequests, func(ctx context.Context, i int) error {
			err := tasks[i](ctx)
			c.count(func(*remote.Collected) {
				done++
				c.report(2)(done, total)
			})
			return err
		})
		if err != nil {
			return err
		}
	}
	c.report(2)(1, 1)
	return nil
}

func (c *collection) wait(object objstore.Object) {
	c.count(func(r *remote.Collected) {
		r.WaitingObjects, r.WaitingBytes = r.WaitingObjects+1, r.WaitingBytes+object.Size
	})
}

func (c *collection) delete(ctx context.Context, object objstore.Object) error {
	if !c.req.DryRun {
		if err := c.store.Delete(ctx, object.Key); err != nil {
			return err
		}
	}
	c.count(func(r *remote.Collected) {
		r.DeletedObjects, r.DeletedBytes = r.DeletedObjects+1, r.DeletedBytes+object.Size
	})
	return nil
}

// deleteMarked deletes a segment or part, unless its mark has been taken back,
// and then the mark: a writer that sees no mark must see that the object is gone.
func (c *collection) deleteMarked(ctx context.Context, object objstore.Object, marked bool) error {
	key := format.MarkKey(object.Key)
	if c.req.Grace > 0 {
		mark, err := c.store.Stat(ctx, key)
		if errors.Is(err, objstore.ErrNoObject) || err == nil && !c.settled(mark.Modified) {
			return nil
		} else if err != nil {
			return err
		}
	}
	if err := c.delete(ctx, object); err != nil || !marked || c.req.DryRun {
		return err
	}
	return c.store.Delete(ctx, key)
}
