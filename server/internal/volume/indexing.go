package server

import (
	"context"
	"errors"

	"graft"
)

// indexExtents is how many extents in the tail make an index due, however few
// commits hold them. It is 128 MiB of pages written in order.
const indexExtents = 4096

// indexing is the state of a volume's background job, which keeps its tail short.
type indexing struct {
	running bool
	// write is set once this server has committed, which makes the next index its
	// duty. A follower only takes over the indexes of others.
	write bool
	// looked is the commit at which the job last began a round.
	looked graft.LSN
}

func (v *volume) indexDue(st *state) bool {
	return st != nil && !st.deleted() && (len(st.tail) >= v.opts.IndexCommits || st.tailExtents() >= indexExtents)
}

// indexIfDue follows a commit.
func (v *volume) indexIfDue() { v.startIndexing(true) }

// lookForIndex follows a sync.
func (v *volume) lookForIndex() { v.startIndexing(false) }

func (v *volume) startIndexing(write bool) {
	v.mu.Lock()
	job := &v.indexing
	start := v.indexDue(v.state)
	if start && !write {
		// The writer needs time for its index, and an idle follower must not list.
		if job.looked == 0 {
			job.looked = v.state.lsn()
		}
		start = v.state.lsn() >= job.looked+graft.LSN(v.opts.IndexCommits/2+1)
	}
	job.write = job.write || start && write
	start = start && !job.running
	job.running = job.running || start
	v.mu.Unlock()
	if !start {
		return
	}
	v.acquire(v.id)
	if !v.startJob(v.runIndexing) {
		v.release()
	}
}

func (v *volume) runIndexing() {
	defer v.release()
	for first := true; ; first = false {
		v.mu.Lock()
		st, write := v.state, v.indexing.write
		v.indexing.write = false
		if !v.indexDue(st) || !first && !write {
			v.indexing.running = false
			v.mu.Unlock()
			return
		}
		v.indexing.looked = st.lsn()
		v.mu.Unlock()
		err := v.attempt(v.ctx, st, func(st *state) error { return v.shortenTail(v.ctx, st, write) })
		if err != nil && !errors.Is(err, graft.ErrDeleted) {
			v.opts.Logger.Warn("cannot bring the index up to date; a later commit tries again", "volume", v.id, "error", err)
		}
	}
}

// shortenTail takes over an index that another server wrote, or writes one.
func (v *volume) shortenTail(ctx context.Context, st *state, write bool) error {
	ref, err := v.newestRoot(ctx, st.floor.Number)
	if err != nil {
		return err
	}
	if ref.LSN > st.lsn() {
		if st, err = v.sync(ctx); err != nil || st.floor.Number != ref.Floor {
			return err
		}
	}
	if ref.LSN > st.root.Snapshot.LSN && st.covers(ref.LSN) {
		root, err := v.readRoot(ctx, ref)
		if err != nil {
			return err
		}
		if st.upTo(ref.LSN).isAt(root.Snapshot) {
			v.rebase(st.epoch, root)
			st = &state{st.epoch, view{root, st.after(ref.LSN)}}
		}
	}
	if !write || !v.indexDue(st) {
		return nil
	}
	if err := st.unwritable(st.view); err != nil {
		return err
	}
	w := v.newIndexWriter()
	defer w.keep(ctx)()
	root, err := w.build(ctx, st.view, st.floor.Number)
	if err == nil {
		err = w.finish(ctx, v, st, root)
	}
	if err == nil {
		// Where another server won the race to write this root, ours is not stored
		// and its parts will be collected.
		root, err = v.readRoot(ctx, root.Ref())
	}
	if err == nil {
		v.rebase(st.epoch, root)
	}
	return err
}
