package gc

import (
	"context"

	"graft/internal/objstore"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

type task func(context.Context) error

// sweep marks and deletes garbage. Commits and roots are deleted before segments
// and parts, so that a killed run leaves none that references a deleted object.
func (c *collection) sweep(ctx context.Context, refs references) error {
	first, second := c.planSweep(refs)
	var done int64
	total := int64(len(first) + len(second))
	for _, tasks := range [][]task{first, second} {
		err := parallel.ForEach(ctx, len(tasks), bucket.ParallelRequests, func(ctx context.Context, i int) error {
			err := tasks[i](ctx)
			c.mu.Lock()
			defer c.mu.Unlock()
			done++
			c.report(sweepPhase, done, total)
			return err
		})
		if err != nil {
			return err
		}
	}
	c.report(sweepPhase, 1, 1)
	return nil
}

// planSweep returns two lists of tasks. The first deletes commits, roots and obsolete
// marks. The second marks and deletes segments and parts.
func (c *collection) planSweep(refs references) (first, second []task) {
	for object, usage := range refs.belowFloor {
		if usage == recentlyDropped {
			c.countWaiting(object)
		} else {
			first = append(first, func(ctx context.Context) error { return c.delete(ctx, object) })
		}
	}
	for _, object := range c.objects {
		mark := format.MarkKey(object.Key)
		markedAt, marked := c.marks[mark]
		usage := refs.usage[object.Key]
		if usage == inUse {
			continue
		}
		delete(c.marks, mark)
		if usage == unused && (marked || c.req.Grace == 0) && c.grace.hasPassedSince(markedAt) {
			second = append(second, func(ctx context.Context) error { return c.deleteMarked(ctx, object, marked) })
			continue
		}
		c.countWaiting(object)
		if !marked && !c.req.DryRun {
			second = append(second, func(ctx context.Context) error { return c.bucket.Ensure(ctx, mark, format.EncodeMark(mark)) })
		}
	}
	// Each remaining mark belongs to an object that is in use or no longer exists.
	if !c.req.DryRun {
		for mark := range c.marks {
			first = append(first, func(ctx context.Context) error { return c.bucket.Delete(ctx, mark) })
		}
	}
	return first, second
}

// countWaiting counts garbage whose grace period has not passed.
func (c *collection) countWaiting(object objstore.Object) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.result.WaitingObjects++
	c.result.WaitingBytes += object.Size
}

func (c *collection) delete(ctx context.Context, object objstore.Object) error {
	if !c.req.DryRun {
		if err := c.bucket.Delete(ctx, object.Key); err != nil {
			return err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.result.DeletedObjects++
	c.result.DeletedBytes += object.Size
	return nil
}

// deleteMarked deletes a segment or part, unless a writer has removed its mark since
// the listing. The mark is deleted last: a writer that finds no mark and then finds
// the object relies on the object to stay.
func (c *collection) deleteMarked(ctx context.Context, object objstore.Object, marked bool) error {
	key := format.MarkKey(object.Key)
	if c.req.Grace > 0 {
		mark, exists, err := c.bucket.Stat(ctx, key)
		if !exists || !c.grace.hasPassedSince(mark.Modified) {
			return err
		}
	}
	if err := c.delete(ctx, object); err != nil || !marked || c.req.DryRun {
		return err
	}
	return c.bucket.Delete(ctx, key)
}
