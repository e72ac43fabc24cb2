package bucket

import (
	"context"
	"errors"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// WriteTombstone is the first step of deleting a volume. It ends the log with a
// commit of the kind delete, the tombstone, and returns that. It works on a log whose
// newest commit is damaged.
//
// A write can succeed in a gap that garbage collection left below the floor. So the
// tombstone counts only once a listing shows it as the newest commit.
func (b *Bucket) WriteTombstone(ctx context.Context, id graft.VolumeID, client remote.ClientID) (format.Entry, error) {
	for {
		lsn, err := b.Highest(ctx, format.LogPrefix(id))
		if err != nil {
			return format.Entry{}, err
		}
		head := format.EmptyEntry(id)
		head.Snapshot.LSN = graft.LSN(lsn)
		if lsn > 0 {
			c, err := b.ReadCommit(ctx, id, head.Snapshot.LSN)
			switch {
			case err == nil && c.Kind == remote.KindDelete:
				return c.Entry, nil
			case err == nil:
				head = c.Entry
				err = c.Unwritable
			case errors.Is(err, graft.ErrDamaged):
				err = nil
			}
			if err != nil {
				return format.Entry{}, err
			}
		}
		c := format.NextCommit(head, graft.NewCommitID(), client, remote.KindDelete, b.Now())
		if err := b.Ensure(ctx, c.Key(), c.Encode()); err != nil {
			return format.Entry{}, err
		}
	}
}

// RaiseFloorToTombstone is the second step of deleting a volume. After it, garbage
// collection may delete all of the volume's pages.
func (b *Bucket) RaiseFloorToTombstone(ctx context.Context, tombstone format.Entry) error {
	id := tombstone.Snapshot.Volume
	for {
		n, atTombstone, err := b.NewestFloor(ctx, id)
		if err != nil || atTombstone {
			return err
		}
		floor := &format.Floor{Number: n + 1, Entry: tombstone}
		if err := b.store.Create(ctx, floor.Key(), floor.Encode()); !errors.Is(err, objstore.ErrObjectExists) {
			return err
		}
	}
}

// NewestFloor returns the number of a volume's newest floor, and whether that floor
// is at a tombstone. It fails if this release may not write a further floor. A
// damaged floor is no error, so that a damaged volume can be deleted.
func (b *Bucket) NewestFloor(ctx context.Context, id graft.VolumeID) (n uint64, atTombstone bool, err error) {
	if n, err = b.Highest(ctx, format.FloorPrefix(id)); err != nil {
		return 0, false, err
	}
	floor, err := b.ReadFloor(ctx, id, n)
	if errors.Is(err, graft.ErrDamaged) {
		return n, false, nil
	}
	if err != nil {
		return 0, false, err
	}
	return n, floor.Kind == remote.KindDelete, floor.Unwritable
}
