package pool

import (
	"context"
	"iter"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

var _ remote.Remote = (*Remote)(nil)

// forward makes one call of the underlying remote, and records it in the metrics
// under the given name.
func forward[T any](ctx context.Context, r *Remote, name string, call func(remote.Remote) (T, error)) (result T, err error) {
	if target, ok := ctx.Value(redirectKey{}).(*Remote); ok {
		r = target
	}
	// A call counts as a user, since it may outlast its volume's use of the remote.
	r = r.pool.Get(r.endpoint)
	defer r.Release()
	opened, err := r.open()
	if err != nil {
		return result, err
	}
	start := time.Now()
	result, err = call(opened)
	r.pool.metrics.observe(name, time.Since(start), err)
	return result, err
}

func (r *Remote) Create(ctx context.Context, id graft.VolumeID, name string) (remote.Volume, error) {
	return forward(ctx, r, "Create", func(to remote.Remote) (remote.Volume, error) { return to.Create(ctx, id, name) })
}

func (r *Remote) Lookup(ctx context.Context, idOrName string) (remote.Volume, error) {
	return forward(ctx, r, "Lookup", func(to remote.Remote) (remote.Volume, error) { return to.Lookup(ctx, idOrName) })
}

func (r *Remote) List(ctx context.Context) ([]remote.Listing, error) {
	return forward(ctx, r, "List", func(to remote.Remote) ([]remote.Listing, error) { return to.List(ctx) })
}

func (r *Remote) Snapshot(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.Snapshot, error) {
	return forward(ctx, r, "Snapshot", func(to remote.Remote) (graft.Snapshot, error) { return to.Snapshot(ctx, volume, at) })
}

func (r *Remote) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	name := "PullGraft"
	if req.Wait > 0 {
		// The wait for a new commit must not count as the latency of a pull.
		name = "AwaitGraft"
	}
	return forward(ctx, r, name, func(to remote.Remote) (remote.Graft, error) { return to.PullGraft(ctx, req) })
}

func (r *Remote) PullCommits(ctx context.Context, volume graft.VolumeID, first, last graft.LSN) ([]remote.Commit, error) {
	return forward(ctx, r, "PullCommits", func(to remote.Remote) ([]remote.Commit, error) { return to.PullCommits(ctx, volume, first, last) })
}

func (r *Remote) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	return forward(ctx, r, "Commit", func(to remote.Remote) (graft.Snapshot, error) { return to.Commit(ctx, req) })
}

func (r *Remote) Successor(ctx context.Context, base graft.Snapshot, client remote.ClientID) (graft.Snapshot, error) {
	return forward(ctx, r, "Successor", func(to remote.Remote) (graft.Snapshot, error) { return to.Successor(ctx, base, client) })
}

func (r *Remote) Restore(ctx context.Context, req remote.RestoreRequest) (graft.Snapshot, error) {
	return forward(ctx, r, "Restore", func(to remote.Remote) (graft.Snapshot, error) { return to.Restore(ctx, req) })
}

func (r *Remote) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	return forward(ctx, r, "WritePages", func(to remote.Remote) ([]remote.Segment, error) { return to.WritePages(ctx, volume, pages) })
}

func (r *Remote) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	return forward(ctx, r, "ReadPages", func(to remote.Remote) (int64, error) { return to.ReadPages(ctx, at, pages, each) })
}

func (r *Remote) Checkpoint(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.LSN, error) {
	return forward(ctx, r, "Checkpoint", func(to remote.Remote) (graft.LSN, error) { return to.Checkpoint(ctx, volume, at) })
}

func (r *Remote) Collect(ctx context.Context, req remote.CollectRequest, progress remote.Progress) (remote.Collected, error) {
	return forward(ctx, r, "Collect", func(to remote.Remote) (remote.Collected, error) { return to.Collect(ctx, req, progress) })
}

func (r *Remote) Verify(ctx context.Context, volume graft.VolumeID, progress remote.Progress) ([]string, error) {
	return forward(ctx, r, "Verify", func(to remote.Remote) ([]string, error) { return to.Verify(ctx, volume, progress) })
}

func (r *Remote) Fork(ctx context.Context, req remote.ForkRequest) (fork remote.Volume, first graft.Snapshot, err error) {
	fork, err = forward(ctx, r, "Fork", func(to remote.Remote) (fork remote.Volume, err error) {
		fork, first, err = to.Fork(ctx, req)
		return fork, err
	})
	return fork, first, err
}

func (r *Remote) Delete(ctx context.Context, volume graft.VolumeID, client remote.ClientID) error {
	_, err := forward(ctx, r, "Delete", func(to remote.Remote) (struct{}, error) { return struct{}{}, to.Delete(ctx, volume, client) })
	return err
}

// Close does nothing: the pool closes a remote once nobody uses it.
func (r *Remote) Close() error { return nil }
