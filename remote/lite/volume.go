package lite

import (
	"context"
	"errors"
	"time"

	"github.com/cenkalti/backoff/v5"

	"graft"
	"graft/internal/pageset"
)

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

// Reader returns the volume at a point; the zero Point is the newest commit.
// The context also governs the Reader's reads.
func (v *Volume) Reader(ctx context.Context, at graft.Point) (*Reader, error) {
	snapshot, err := v.client.remote.Snapshot(ctx, v.id, at)
	if err != nil {
		return nil, err
	}
	return &Reader{ctx: ctx, pages: v.client.remote, snapshot: snapshot}, nil
}

// Begin starts a transaction on the newest commit. The context also governs
// its reads and writes. A Tx holds no lock: to give it up, drop it.
func (v *Volume) Begin(ctx context.Context) (*Tx, error) {
	base, err := v.Reader(ctx, graft.Point{})
	if err != nil {
		return nil, err
	}
	return &Tx{client: v.client, base: base, length: base.Size(), kept: base.Size(), written: map[pageset.Index][]byte{}}, nil
}

// Update runs change in a transaction and commits it. After a conflict it runs
// change again on the newest commit, until ctx ends; so change should have no
// effect outside the Tx. An error from change is returned, with nothing
// committed. For other errors, see [Tx.Commit].
func (v *Volume) Update(ctx context.Context, change func(*Tx) error) (graft.Snapshot, error) {
	pauses := backoff.ExponentialBackOff{InitialInterval: 2 * time.Millisecond, RandomizationFactor: 1, Multiplier: 2, MaxInterval: 250 * time.Millisecond}
	tx, err := v.Begin(ctx)
	for err == nil {
		if err = change(tx); err != nil {
			// A checkpoint may have taken pages from under a slow transaction.
			if errors.Is(err, graft.ErrGone) {
				if next, _ := v.Begin(ctx); next != nil && next.Base() != tx.Base() {
					tx, err = next, nil
				}
			}
			continue
		}
		var snapshot graft.Snapshot
		if snapshot, err = tx.Commit(ctx); !errors.Is(err, graft.ErrConflict) {
			return snapshot, err
		}
		select {
		case <-time.After(pauses.NextBackOff()):
			tx, err = v.Begin(ctx)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return graft.Snapshot{}, err
}
