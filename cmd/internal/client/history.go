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

// Log returns up to limit commits, or with zero all that are kept, newest first.
func (v *Volume) Log(ctx context.Context, limit uint64) ([]remote.Commit, error) {
	// The other side's commits are what a person in a conflict wants to see.
	if err := v.pushFirst(ctx); errors.Is(err, graft.ErrConflict) {
		ui.Warn("%s is in conflict: this is the remote's history, without this client's unpushed commits", v.Label())
	} else if err != nil {
		return nil, err
	}
	head, err := v.remote.Snapshot(ctx, v.ID, graft.Point{})
	if err != nil || head.LSN == 0 {
		return nil, err
	}
	var first graft.LSN
	if limit > 0 && limit < uint64(head.LSN) {
		first = head.LSN - graft.LSN(limit) + 1
	}
	commits, err := v.remote.PullCommits(ctx, v.ID, first, head.LSN)
	if errors.Is(err, graft.ErrGone) {
		commits, err = v.remote.PullCommits(ctx, v.ID, 0, head.LSN)
	}
	slices.Reverse(commits)
	return commits, err
}

// Fork makes a new volume from a point.
func (v *Volume) Fork(ctx context.Context, name string, at graft.Point) (fork remote.Volume, err error) {
	if name != "" {
		if err := remote.CheckName(name); err != nil {
			return fork, err
		}
	}
	from, err := v.snapshot(ctx, at)
	if err != nil {
		return fork, err
	}
	fork, _, err = v.remote.Fork(ctx, remote.ForkRequest{From: from, ID: graft.NewVolumeID(), Name: name, Client: v.client.id})
	if err == nil {
		v.client.remember(fork, v.endpoint.URL)
	}
	return fork, err
}

// Restore commits the content of a point. It returns that point's commit and
// the new one.
func (v *Volume) Restore(ctx context.Context, at graft.Point) (old, restored graft.Snapshot, err error) {
	base, err := v.snapshot(ctx, graft.Point{})
	if err != nil {
		return old, restored, err
	}
	if old, err = v.snapshot(ctx, at); err != nil {
		return old, restored, err
	}
	restored, err = v.commit(ctx, transfer.Restore(base, old, v.client.id))
	return old, restored, err
}

// commit makes a change: through the daemon, if this client has the volume.
func (v *Volume) commit(ctx context.Context, change transfer.Change) (graft.Snapshot, error) {
	if v.local != nil {
		return call(ctx, v.client, control.Replace, control.ReplaceRequest{Access: v.access(), Change: change})
	}
	made, err := change.Commit(ctx, v.remote, change.Base)
	if errors.Is(err, graft.ErrConflict) {
		err = control.ErrOvertaken(v.Label())
	}
	return made, err
}

// Checkpoint gives up the commits before a point, and returns the oldest kept.
func (v *Volume) Checkpoint(ctx context.Context, at graft.Point) (graft.LSN, error) {
	if at.IsZero() {
		if err := v.pushFirst(ctx); err != nil {
			return 0, err
		}
	}
	floor, err := v.remote.Checkpoint(ctx, v.ID, at)
	// An age is another matter: a nightly job must not fail on a young volume.
	if err == nil && at.LSN != 0 && at.LSN < floor {
		err = &graft.FloorError{Floor: floor}
	}
	return floor, err
}
