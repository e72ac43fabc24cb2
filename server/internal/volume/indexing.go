package volume

import (
	"context"
	"errors"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/index"
	"graft/server/internal/parallel"
)

// indexExtents is how many extents in the tail make an index due, however few commits
// hold them. That is 128 MiB of pages, if they were written in order.
const indexExtents = 4096

// An indexingJob is the state of the background job that keeps a volume's tail short.
// A server that has committed writes the next index. Any other server only switches
// to the indexes that others have written.
type indexingJob struct {
	running bool
	// mustWrite is set when a commit through this server has made an index due.
	mustWrite bool
	// lastRound is the newest commit when the job last began a round, or 0.
	lastRound graft.LSN
}

// An indexingTrigger is the event after which the job may have to start.
type indexingTrigger int

const (
	afterCommit indexingTrigger = iota
	afterSync
)

func isIndexDue(st *State, indexCommits int) bool {
	return st != nil && !st.Deleted() && (len(st.View.Tail) >= indexCommits || st.View.TailExtents() >= indexExtents)
}

// claimIndexing reports whether the caller must start the job.
func (c *cache) claimIndexing(trigger indexingTrigger, indexCommits int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !isIndexDue(c.state, indexCommits) {
		return false
	}
	job := &c.indexing
	if trigger == afterCommit {
		job.mustWrite = true
	} else {
		// Look for a new index only after several more commits. That gives the writer
		// time to write it, and a volume with no commits causes no listings.
		if job.lastRound == 0 {
			job.lastRound = c.state.LSN()
		}
		if c.state.LSN() < job.lastRound+graft.LSN(indexCommits/2+1) {
			return false
		}
	}
	if job.running {
		return false
	}
	job.running = true
	return true
}

// nextIndexingRound returns the state that the job works on next, and whether it may
// write an index. If it returns nil, the job has ended.
func (c *cache) nextIndexingRound(isFirst bool, indexCommits int) (st *State, write bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	write = c.indexing.mustWrite
	c.indexing.mustWrite = false
	if !isIndexDue(c.state, indexCommits) || !isFirst && !write {
		c.indexing.running = false
		return nil, false
	}
	c.indexing.lastRound = c.state.LSN()
	return c.state, write
}

func (v *Volume) startIndexing(trigger indexingTrigger) {
	if v.cache.claimIndexing(trigger, v.config.IndexCommits) {
		v.startJob(v, v.runIndexing)
	}
}

func (v *Volume) runIndexing() {
	ctx := v.lifetime
	for isFirst := true; ; isFirst = false {
		st, write := v.cache.nextIndexingRound(isFirst, v.config.IndexCommits)
		if st == nil {
			return
		}
		err := v.Attempt(ctx, st, func(st *State) error { return v.shortenTail(ctx, st, write) })
		if err != nil && !errors.Is(err, graft.ErrDeleted) {
			v.config.Logger.Warn("cannot bring the index up to date; a later commit tries again", "volume", v.id, "error", err)
		}
	}
}

// shortenTail switches to the newest index in the store. If write is set and the tail
// is still too long, it then writes a new index.
func (v *Volume) shortenTail(ctx context.Context, st *State, write bool) error {
	ref, err := v.bucket.NewestRoot(ctx, v.id, st.Floor().Number)
	if err != nil {
		return err
	}
	if ref.LSN > st.LSN() {
		if st, err = v.Sync(ctx); err != nil || st.Floor().Number != ref.Floor {
			return err
		}
	}
	if ref.LSN > st.View.Root.Snapshot.LSN && st.View.Covers(ref.LSN) {
		root, err := v.bucket.ReadRoot(ctx, ref)
		if err != nil {
			return err
		}
		if st.View.UpTo(ref.LSN).IsAt(root.Snapshot) {
			v.cache.adoptRoot(st.epoch, root)
			st = st.withRoot(root, st.View.After(ref.LSN))
		}
	}
	if !write || !isIndexDue(st, v.config.IndexCommits) {
		return nil
	}
	return v.writeIndex(ctx, st)
}

func (v *Volume) writeIndex(ctx context.Context, st *State) error {
	if err := st.CheckWritable(st.View); err != nil {
		return err
	}
	pin := gcpin.New(v.bucket)
	defer pin.RenewInBackground(ctx)()
	root, err := index.NewWriter(v.config.Parts, pin, v.config.PartExtents, nil).Build(ctx, st.View, st.Floor().Number)
	if err != nil {
		return err
	}
	if err := v.PublishRoots(ctx, st, pin, root); err != nil {
		return err
	}
	// Another server may have written this root first. Ours is then not stored, and
	// garbage collection will delete its parts, so the stored root must be used.
	stored, err := v.bucket.ReadRoot(ctx, root.Ref())
	if err != nil {
		return err
	}
	v.cache.adoptRoot(st.epoch, stored)
	return nil
}

// CheckRootSources must be called right before a root that was built from st is
// published. It checks that all objects which the root references are safe from garbage
// collection: the new ones are in pin, and the old ones are in use while st's floor
// is the newest.
func (v *Volume) CheckRootSources(ctx context.Context, st *State, pin *gcpin.Pin) error {
	return parallel.All(
		func() error { return v.CheckFloor(ctx, st) },
		func() error { return v.CheckStored(ctx, st) },
		func() error { return pin.Confirm(ctx) },
	)
}

// PublishRoots stores roots that were built from st. It is no error if a root exists
// already, since that one describes the same commit.
func (v *Volume) PublishRoots(ctx context.Context, st *State, pin *gcpin.Pin, roots ...*format.Root) error {
	if err := v.CheckRootSources(ctx, st, pin); err != nil {
		return err
	}
	return parallel.ForEach(ctx, len(roots), bucket.CommitsAtOnce, func(ctx context.Context, i int) error {
		if err := pin.Publish(ctx, roots[i].Ref().Key(), roots[i].Encode()); !errors.Is(err, objstore.ErrObjectExists) {
			return err
		}
		return nil
	})
}
