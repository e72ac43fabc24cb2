package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/transfer"
	"graft/cmd/internal/ui"
	"graft/internal/remote"
)

// catchUpTimeout is how long a command that wrote waits for this client's
// mount to show it.
const catchUpTimeout = 5 * time.Second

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
	req := remote.RestoreRequest{Base: base, To: old.LSN, ID: graft.NewCommitID(), Client: v.client.id}
	restored, err = transfer.Insist(ctx, func() (graft.Snapshot, error) { return v.remote.Restore(ctx, req) })
	return old, restored, v.afterWrite(ctx, restored, err)
}

// afterWrite brings this client's mount up to a commit that the command made.
func (v *Volume) afterWrite(ctx context.Context, made graft.Snapshot, err error) error {
	if errors.Is(err, graft.ErrConflict) {
		// No state of conflict results, so neither does its exit code.
		return fmt.Errorf("%s got another commit meanwhile, so nothing was changed: stop its writers, and try again", v.Label())
	}
	if err != nil || v.local == nil || v.local.Mountpoint == "" {
		return err
	}
	req := control.PullRequest{Access: v.access(), MinLSN: made.LSN, Timeout: catchUpTimeout}
	if _, err := call(ctx, v.client, control.Pull, req); err != nil {
		ui.Warn("the mount at %s does not show commit %d yet: %v", v.local.Mountpoint, made.LSN, err)
	}
	return nil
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

// Delete ends a volume, and drops this client's copy. For a volume that only
// this client still has, it does just the latter.
func (c *Client) Delete(ctx context.Context, arg string) error {
	at, err := c.locate(ctx, arg)
	if err != nil {
		return err
	}
	v, err := c.open(ctx, at, false)
	if err == nil {
		err = v.pushFirst(ctx)
	}
	if err == nil {
		err = v.remote.Delete(ctx, v.ID, c.id)
	}
	switch {
	case err == nil:
		if c.dir.RemoteOf(v.ID.String()) == v.endpoint.URL {
			c.dir.Forget(v.Volume)
		}
		ui.Say("deleted %s; `graft gc` frees its space", v.Label())
		at.local = v.local
	case at.inSameRemote() && (errors.Is(err, graft.ErrDeleted) || errors.Is(err, graft.ErrNotFound)):
		ui.Say("%s is not in %s any more; dropping this client's copy", at.local.Label(), at.endpoint.URL)
	default:
		return err
	}
	if at.local == nil {
		return nil
	}
	_, err = call(ctx, c, control.Forget, at.local.Ref)
	return err
}
