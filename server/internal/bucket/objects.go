package bucket

import (
	"context"
	"fmt"

	"graft"
	"graft/server/internal/format"
	"graft/server/internal/memory"
	"graft/server/internal/parallel"
)

// ReadVolume reads the object that makes a volume exist. It does not notice that
// a volume has been deleted, because only the log records that.
func (b *Bucket) ReadVolume(ctx context.Context, id graft.VolumeID) (*format.Volume, error) {
	if id.IsZero() {
		return nil, ErrNoVolumeID
	}
	data, err := b.Get(ctx, format.VolumeKey(id))
	if IsMissing(err) {
		return nil, &NoVolumeError{id.String()}
	}
	if err != nil {
		return nil, err
	}
	info, err := format.DecodeVolume(id, data)
	if err == nil && info.Abandoned {
		return nil, fmt.Errorf("%w: the fork %s was never finished", graft.ErrDeleted, id)
	}
	return info, err
}

// ReadCommit reads one entry of a volume's log.
func (b *Bucket) ReadCommit(ctx context.Context, id graft.VolumeID, lsn graft.LSN) (*format.Commit, error) {
	data, err := b.Get(ctx, format.LogKey(id, lsn))
	if err != nil {
		return nil, err
	}
	giveBack, err := memory.Borrow(ctx, int64(len(data))*memory.StoredByteCost)
	if err != nil {
		return nil, err
	}
	defer giveBack()
	return format.DecodeCommit(id, lsn, data)
}

// CommitsAtOnce is how many commits are read concurrently. It is well above the
// number of commits between two indexes, so those take one round trip to read.
const CommitsAtOnce = 128

// ReadLog reads the commits from first to last, and returns convert's result for
// each, in order. A caller that needs no extents drops them in convert to save memory.
func ReadLog[T any](ctx context.Context, b *Bucket, id graft.VolumeID, first, last graft.LSN, convert func(*format.Commit) T) ([]T, error) {
	var results []T
	for first <= last && first > 0 {
		batch := make([]T, min(last-first, CommitsAtOnce-1)+1)
		err := parallel.ForEach(ctx, len(batch), CommitsAtOnce, func(ctx context.Context, i int) error {
			c, err := b.ReadCommit(ctx, id, first+graft.LSN(i))
			if err == nil {
				batch[i] = convert(c)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		results = append(results, batch...)
		first += graft.LSN(len(batch))
	}
	return results, nil
}

// ReadFloor reads a volume's nth floor. For n = 0 it returns the zero floor.
func (b *Bucket) ReadFloor(ctx context.Context, id graft.VolumeID, n uint64) (*format.Floor, error) {
	if n == 0 {
		return &format.Floor{}, nil
	}
	data, err := b.Get(ctx, format.FloorKey(id, n))
	if err != nil {
		return nil, err
	}
	return format.DecodeFloor(id, n, data)
}

// HasFloorAfter reports whether a volume has a newer floor than its nth.
func (b *Bucket) HasFloorAfter(ctx context.Context, id graft.VolumeID, n uint64) (bool, error) {
	return b.Exists(ctx, format.FloorKey(id, n+1))
}

// ReadRoot reads the root of an index.
func (b *Bucket) ReadRoot(ctx context.Context, ref format.RootRef) (*format.Root, error) {
	data, err := b.Get(ctx, ref.Key())
	if err != nil {
		return nil, err
	}
	return format.DecodeRoot(ref, data)
}

// ReadPart reads a part of an index from the store. Parts.Load is the cached form.
func (b *Bucket) ReadPart(ctx context.Context, ref format.PartRef) (*format.Part, error) {
	data, err := b.Get(ctx, format.PartKey(ref.ID))
	if err != nil {
		return nil, err
	}
	return format.DecodePart(ref, data)
}
