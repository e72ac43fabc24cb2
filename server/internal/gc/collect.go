// Package gc is garbage collection: it deletes the objects that no volume needs.
//
// A run lists the segments and parts, scans all volumes for references, and then
// sweeps. The sweep writes a mark for each unreferenced object, and deletes the
// objects whose marks are older than the grace period. The marks are the only state,
// so a run can be killed at any step, and several can run at once.
//
// Package gcpin is the writers' side of this protocol.
package gc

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
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// A CheckpointFunc raises a volume's floor to a point, and reports whether the floor
// rose. In a dry run it only reports whether the floor would rise.
type CheckpointFunc func(ctx context.Context, id graft.VolumeID, at graft.Point, dryRun bool) (raised bool, err error)

// A collection is one run of garbage collection.
type collection struct {
	bucket   *bucket.Bucket
	req      remote.CollectRequest
	progress remote.Progress
	grace    gracePeriod
	// objects has the segments and parts. They are listed before the scan, so that
	// none is newer than the references that the scan finds.
	objects []objstore.Object
	// marks has the date of each mark, by the mark's key. They are listed before the
	// objects, so that a mark with no listed object really has none.
	marks map[string]time.Time

	mu     sync.Mutex // guards result, and serializes the sweep's calls of progress
	result remote.Collected
}

// A gracePeriod is how long an object must have been garbage before it is deleted.
type gracePeriod struct {
	length time.Duration
	// now is the store's time when the run began.
	now time.Time
}

// hasPassedSince takes a time of the store's clock.
func (g gracePeriod) hasPassedSince(t time.Time) bool {
	return g.length == 0 || g.now.Sub(t) >= g.length
}

// Collect runs garbage collection once. If req.Keep is set, it first calls
// checkpoint for every volume.
func Collect(ctx context.Context, b *bucket.Bucket, req remote.CollectRequest, checkpoint CheckpointFunc, progress remote.Progress) (remote.Collected, error) {
	if req.Grace < 0 || req.Keep != nil && *req.Keep < 0 {
		return remote.Collected{}, fmt.Errorf("%w: a negative grace or age", graft.ErrInvalid)
	}
	store, err := b.ReadStore(ctx)
	if errors.Is(err, bucket.ErrNoStore) {
		return remote.Collected{}, nil
	}
	if err != nil {
		return remote.Collected{}, err
	}
	if store.Unwritable != nil {
		return remote.Collected{}, store.Unwritable
	}
	c := &collection{bucket: b, req: req, progress: progress, grace: gracePeriod{length: req.Grace}}
	err = c.run(ctx, checkpoint)
	return c.result, err
}

func (c *collection) run(ctx context.Context, checkpoint CheckpointFunc) error {
	if c.req.Keep != nil {
		if err := c.checkpointAll(ctx, checkpoint); err != nil {
			return err
		}
	}
	if err := c.readClock(ctx); err != nil {
		return err
	}
	if err := c.list(ctx); err != nil {
		return err
	}
	// One pass can miss a reference that moves between volumes while it runs, as
	// when a volume is forked and then deleted. The second pass finds it.
	scan := newReferenceScan(c.bucket, c.grace, c.req.DryRun)
	for _, phase := range []phase{firstScanPhase, secondScanPhase} {
		if err := scan.scanAll(ctx, func(done, total int64) { c.report(phase, done, total) }); err != nil {
			return err
		}
	}
	return c.sweep(ctx, scan.references)
}

func (c *collection) checkpointAll(ctx context.Context, checkpoint CheckpointFunc) error {
	ids, err := c.bucket.VolumeIDs(ctx)
	if err != nil {
		return err
	}
	at := graft.Point{Time: c.bucket.Now().Add(-*c.req.Keep)}
	if *c.req.Keep == 0 {
		at = graft.Point{} // the newest commit, even if its writer's clock is ahead of ours
	}
	// A damaged volume must not stop the checkpoints of the others.
	failures := make([]error, len(ids))
	err = parallel.ForEach(ctx, len(ids), volumesAtOnce/2, func(ctx context.Context, i int) error {
		raised, err := checkpoint(ctx, ids[i], at, c.req.DryRun)
		switch {
		case err == nil && raised:
			c.mu.Lock()
			defer c.mu.Unlock()
			c.result.Checkpointed++
		case errors.Is(err, graft.ErrDamaged) || errors.Is(err, graft.ErrUnsupported):
			failures[i] = fmt.Errorf("nothing was deleted, as volume %s cannot be checkpointed: %w", ids[i], err)
		case !bucket.IsNoVolume(err) && !errors.Is(err, graft.ErrDeleted):
			return err
		}
		return nil
	})
	return cmp.Or(err, cmp.Or(failures...))
}

// readClock reads the store's clock, which dates the marks. That takes a write, so
// a dry run uses this machine's clock.
func (c *collection) readClock(ctx context.Context) error {
	if c.req.DryRun {
		c.grace.now = c.bucket.Now()
		return nil
	}
	_, err := c.bucket.WritableStore(ctx)
	if err != nil || c.req.Grace == 0 {
		return err
	}
	c.grace.now, err = c.bucket.StoreTime(ctx)
	return err
}

// list fills c.marks and c.objects. It skips keys that Graft did not write.
func (c *collection) list(ctx context.Context) error {
	c.marks = map[string]time.Time{}
	for _, prefix := range []string{format.MarksPrefix, format.PartsPrefix, format.SegmentsPrefix} {
		for object, err := range c.bucket.List(ctx, prefix) {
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

// A phase is one of the long steps. Each gets an equal share of the reported progress.
type phase int64

const (
	firstScanPhase phase = iota
	secondScanPhase
	sweepPhase
	phaseCount
)

func (c *collection) report(p phase, done, total int64) {
	const unitsPerPhase = 1000
	c.progress.Report(int64(p)*unitsPerPhase+done*unitsPerPhase/total, int64(phaseCount)*unitsPerPhase)
}
