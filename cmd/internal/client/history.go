package client

import (
	"context"
	"errors"
	"slices"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
	"graft/remote"
	"graft/remote/transfer"
)

// Log returns the newest limit commits, newest first. If limit is zero, it returns
// all the commits that the remote keeps.
func (v *Volume) Log(ctx context.Context, limit uint64) ([]remote.Commit, error) {
	// A conflict is no reason to fail: the user may want to see the commits that caused it.
	if err := v.pushLocalCommits(ctx); errors.Is(err, graft.ErrConflict) {
		ui.Warn("%s is in conflict: this is the remote's history, without this client's unpushed commits", v.Label())
	} else if err != nil {
		return nil, err
	}
	head, err := v.remote.Snapshot(ctx, v.ID, graft.Point{})
	if err != nil || head.LSN == 0 {
		return nil, err
	}
	var commits []remote.Commit
	err = v.withNewest(ctx, head, func(head graft.Snapshot) (err error) {
		commits, err = v.commitsUpTo(ctx, head.LSN, limit)
		return err
	})
	slices.Reverse(commits)
	return commits, err
}

// commitsUpTo returns up to limit commits that end with last, oldest first.
func (v *Volume) commitsUpTo(ctx context.Context, last graft.LSN, limit uint64) ([]remote.Commit, error) {
	var first graft.LSN // zero means the oldest that is kept
	if limit > 0 && limit < uint64(last) {
		first = last - graft.LSN(limit) + 1
	}
	commits, err := v.remote.PullCommits(ctx, v.ID, first, last)
	if errors.Is(err, graft.ErrGone) {
		return v.remote.PullCommits(ctx, v.ID, 0, last)
	}
	return commits, err
}

// withNewest calls work with head, which was the newest commit a moment ago. Another
// client may commit again and checkpoint before work is done, so that head is gone.
// The user did not ask for that commit in particular, so withNewest then calls work
// again with the commit that is newest now.
func (v *Volume) withNewest(ctx context.Context, head graft.Snapshot, work func(graft.Snapshot) error) error {
	for {
		workErr := work(head)
		if !errors.Is(workErr, graft.ErrGone) {
			return workErr
		}
		newest, err := v.remote.Snapshot(ctx, v.ID, graft.Point{})
		if err != nil {
			return err
		}
		if newest.LSN <= head.LSN {
			return workErr
		}
		head = newest
	}
}

// Fork makes a new volume with the content that v has at a point.
func (v *Volume) Fork(ctx context.Context, name string, at graft.Point) (fork remote.Volume, err error) {
	if name != "" {
		if err := remote.CheckName(name); err != nil {
			return fork, err
		}
	}
	from, err := v.snapshotAfterPush(ctx, at)
	if err != nil {
		return fork, err
	}
	forkFrom := func(from graft.Snapshot) (err error) {
		fork, _, err = v.remote.Fork(ctx, remote.ForkRequest{From: from, ID: graft.NewVolumeID(), Name: name, Client: v.clientID})
		return err
	}
	if at.IsZero() {
		err = v.withNewest(ctx, from, forkFrom)
	} else {
		err = forkFrom(from)
	}
	if err == nil {
		v.remotes.recordRemoteOf(fork, v.endpoint.URL)
	}
	return fork, err
}

// Restore makes a new commit with the content that v had at a point. It returns
// the commit at that point, and the new commit.
func (v *Volume) Restore(ctx context.Context, at graft.Point) (old, restored graft.Snapshot, err error) {
	base, err := v.snapshotAfterPush(ctx, graft.Point{})
	if err != nil {
		return old, restored, err
	}
	if old, err = v.snapshotAfterPush(ctx, at); err != nil {
		return old, restored, err
	}
	restored, err = v.commit(ctx, transfer.Restore(base, old, v.clientID))
	return old, restored, err
}

// commit commits a change to the remote. If this client has a copy of the volume,
// the daemon makes the commit, so that the copy shows it at once.
func (v *Volume) commit(ctx context.Context, change transfer.Change) (graft.Snapshot, error) {
	if v.local != nil {
		return call(ctx, v.daemon, control.Replace, control.ReplaceRequest{Access: v.access(), Change: change})
	}
	snapshot, err := change.Commit(ctx, v.remote, change.Base)
	if errors.Is(err, graft.ErrConflict) {
		err = control.ConcurrentCommitError(v.Label())
	}
	return snapshot, err
}

// Checkpoint drops the commits before a point, and returns the oldest commit that
// is kept.
func (v *Volume) Checkpoint(ctx context.Context, at graft.Point) (graft.LSN, error) {
	if at.IsZero() {
		if err := v.pushLocalCommits(ctx); err != nil {
			return 0, err
		}
	}
	floor, err := v.remote.Checkpoint(ctx, v.ID, at)
	// A commit number below the floor is an error. A time before the floor is not,
	// because a nightly job with --at "7d ago" must not fail on a younger volume.
	if err == nil && at.LSN != 0 && at.LSN < floor {
		err = &graft.FloorError{Floor: floor}
	}
	return floor, err
}
