package bucket

import (
	"context"
	"errors"

	"graft/internal/objstore"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// WriteClaim tries to give a name to a volume, and reports whether the volume now
// has it. Repeating a claim that was won wins again.
func (b *Bucket) WriteClaim(ctx context.Context, claim *format.Claim) (won bool, err error) {
	err = b.store.Create(ctx, claim.Key(), claim.Encode())
	if errors.Is(err, objstore.ErrObjectExists) {
		return b.HasID(ctx, claim.Key(), claim.Volume)
	}
	return err == nil, err
}

// NewestClaim returns the claim that decides which volume has a name, or nil if
// the name was never claimed. Most names are claimed once, so it saves a round trip
// by reading the first claim while it lists.
func (b *Bucket) NewestClaim(ctx context.Context, name string) (*format.Claim, error) {
	var (
		n      uint64
		data   []byte
		getErr error
	)
	err := parallel.All(
		func() (err error) { n, err = b.Highest(ctx, format.NamePrefix(name)); return err },
		func() error { data, getErr = b.Get(ctx, format.NameKey(name, 1)); return nil },
	)
	if err != nil || n == 0 {
		return nil, err
	}
	if n > 1 || getErr != nil {
		if data, err = b.Get(ctx, format.NameKey(name, n)); err != nil {
			return nil, err
		}
	}
	return format.DecodeClaim(name, n, data)
}
