package lite

import (
	"context"
	"errors"
	"time"

	"graft"
	"graft/internal/pageset"
	"graft/internal/retry"
)

var conflictBackoff = retry.Backoff{First: 2 * time.Millisecond, Max: 250 * time.Millisecond, Jitter: 1}

// A Volume is a sparse file with a history. It is safe for concurrent use.
type Volume struct {
	client *Client
	id     graft.VolumeID
	name   string
}

// ID returns the volume's id.
func (v *Volume) ID() graft.VolumeID { return v.id }

// Name returns the volume's name, which may be empty.
func (v *Volume) Name() string { return v.name }

// Reader returns a reader of the volume at a point. The zero Point is the newest
// commit. The context also applies to all of the Reader's reads.
func (v *Volume) Reader(ctx context.Context, at graft.Point) (*Reader, error) {
	snapshot, err := v.client.remote.Snapshot(ctx, v.id, at)
	if err != nil {
		return nil, err
	}
	return &Reader{ctx: ctx, pages: v.client.remote, snapshot: snapshot}, nil
}

// Begin starts a transaction on the newest commit. The context also applies to the
// transaction's reads and writes. A Tx holds no lock, so there is no rollback: to
// abandon a Tx, stop using it.
func (v *Volume) Begin(ctx context.Context) (*Tx, error) {
	base, err := v.Reader(ctx, graft.Point{})
	if err != nil {
		return nil, err
	}
	return &Tx{client: v.client, base: base, length: base.Size(), minLength: base.Size(), written: map[pageset.Index][]byte{}}, nil
}

// Update runs change in a transaction and commits it. After a conflict it runs change
// again on the newest commit, until ctx ends, so change should have no effect outside
// the Tx. If change fails, Update returns that error and commits nothing. For other
// errors, see [Tx.Commit].
func (v *Volume) Update(ctx context.Context, change func(*Tx) error) (graft.Snapshot, error) {
	for range retry.Attempts(ctx, conflictBackoff) {
		tx, err := v.runChange(ctx, change)
		if err != nil {
			return graft.Snapshot{}, err
		}
		snapshot, err := tx.Commit(ctx)
		if !errors.Is(err, graft.ErrConflict) {
			return snapshot, err
		}
	}
	return graft.Snapshot{}, ctx.Err()
}

// runChange runs change in a new transaction, and returns that transaction uncommitted.
//
// A checkpoint may drop pages of the base while a slow transaction is reading them. So
// if change fails with graft.ErrGone and there is a newer commit, runChange runs it
// again on that commit.
func (v *Volume) runChange(ctx context.Context, change func(*Tx) error) (*Tx, error) {
	tx, err := v.Begin(ctx)
	if err != nil {
		return nil, err
	}
	for {
		err := change(tx)
		if !errors.Is(err, graft.ErrGone) {
			return tx, err
		}
		newer, beginErr := v.Begin(ctx)
		if beginErr != nil || newer.Base() == tx.Base() {
			return nil, err
		}
		tx = newer
	}
}
