package pool

import (
	"context"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

// The methods that make a link a remote.Remote.

func (l *Remote) Create(ctx context.Context, id graft.VolumeID, name string) (remote.Volume, error) {
	return through(ctx, l, "Create", func(r remote.Remote) (remote.Volume, error) { return r.Create(ctx, id, name) })
}

func (l *Remote) Lookup(ctx context.Context, idOrName string) (remote.Volume, error) {
	return through(ctx, l, "Lookup", func(r remote.Remote) (remote.Volume, error) { return r.Lookup(ctx, idOrName) })
}

func (l *Remote) List(ctx context.Context) ([]remote.Listing, error) {
	return through(ctx, l, "List", func(r remote.Remote) ([]remote.Listing, error) { return r.List(ctx) })
}

func (l *Remote) Snapshot(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.Snapshot, error) {
	return through(ctx, l, "Snapshot", func(r remote.Remote) (graft.Snapshot, error) { return r.Snapshot(ctx, volume, at) })
}

func (l *Remote) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	name := "PullGraft"
	if req.Wait > 0 {
		// Waiting for news is no latency.
		name = "AwaitGraft"
	}
	return through(ctx, l, name, func(r remote.Remote) (remote.Graft, error) { return r.PullGraft(ctx, req) })
}

func (l *Remote) PullCommits(ctx context.Context, volume graft.VolumeID, first, last graft.LSN) ([]remote.Commit, error) {
	return through(ctx, l, "PullCommits", func(r remote.Remote) ([]remote.Commit, error) { return r.PullCommits(ctx, volume, first, last) })
}

func (l *Remote) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	return through(ctx, l, "Commit", func(r remote.Remote) (graft.Snapshot, error) { return r.Commit(ctx, req) })
}

func (l *Remote) Successor(ctx context.Context, base graft.Snapshot, client remote.ClientID) (graft.Snapshot, error) {
	return through(ctx, l, "Successor", func(r remote.Remote) (graft.Snapshot, error) { return r.Successor(ctx, base, client) })
}

func (l *Remote) Restore(ctx context.Context, req remote.RestoreRequest) (graft.Snapshot, error) {
	return through(ctx, l, "Restore", func(r remote.Remote) (graft.Snapshot, error) { return r.Restore(ctx, req) })
}

func (l *Remote) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	return through(ctx, l, "WritePages", func(r remote.Remote) ([]remote.Segment, error) { return r.WritePages(ctx, volume, pages) })
}

func (l *Remote) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	return through(ctx, l, "ReadPages", func(r remote.Remote) (int64, error) { return r.ReadPages(ctx, at, pages, each) })
}

func (l *Remote) Checkpoint(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.LSN, error) {
	return through(ctx, l, "Checkpoint", func(r remote.Remote) (graft.LSN, error) { return r.Checkpoint(ctx, volume, at) })
}

func (l *Remote) Collect(ctx context.Context, req remote.CollectRequest, progress remote.Progress) (remote.Collected, error) {
	return through(ctx, l, "Collect", func(r remote.Remote) (remote.Collected, error) { return r.Collect(ctx, req, progress) })
}

func (l *Remote) Verify(ctx context.Context, volume graft.VolumeID, progress remote.Progress) ([]string, error) {
	return through(ctx, l, "Verify", func(r remote.Remote) ([]string, error) { return r.Verify(ctx, volume, progress) })
}

func (l *Remote) Fork(ctx context.Context, req remote.ForkRequest) (fork remote.Volume, first graft.Snapshot, err error) {
	fork, err = through(ctx, l, "Fork", func(r remote.Remote) (fork remote.Volume, err error) {
		fork, first, err = r.Fork(ctx, req)
		return fork, err
	})
	return fork, first, err
}

func (l *Remote) Delete(ctx context.Context, volume graft.VolumeID, client remote.ClientID) error {
	_, err := through(ctx, l, "Delete", func(r remote.Remote) (struct{}, error) { return struct{}{}, r.Delete(ctx, volume, client) })
	return err
}

// Close does nothing: a link closes once nobody uses it.
func (l *Remote) Close() error { return nil }
