// Package memory accounts for the memory that one call uses. A short request can
// need a lot of it, so a server that takes requests from the network sets a limit.
package memory

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2"
)

// An Account tracks the memory of one call. Its methods may be called
// concurrently.
type Account interface {
	// Take counts memory that the call is about to use. An error ends the call,
	// and must be a graft.ErrUnavailable. Memory that is not given back stays in
	// use until the caller is done with the call's result.
	Take(bytes int64) error
	// Give counts memory that the call no longer uses.
	Give(bytes int64)
}

type accountKey struct{}

// WithAccount returns a context for a call whose memory is charged to account. A call
// with no account has no limit.
func WithAccount(ctx context.Context, account Account) context.Context {
	return context.WithValue(ctx, accountKey{}, account)
}

// Reserve takes memory for the rest of the call.
func Reserve(ctx context.Context, bytes int64) error {
	_, err := Borrow(ctx, bytes)
	return err
}

// Borrow takes memory until giveBack is called.
func Borrow(ctx context.Context, bytes int64) (giveBack func(), err error) {
	account, ok := ctx.Value(accountKey{}).(Account)
	if !ok {
		return func() {}, nil
	}
	return func() { account.Give(bytes) }, account.Take(bytes)
}

// ExtentBytes is the size of one format.Extent.
const ExtentBytes = 56

// The costs are in bytes, and include the copies that a call makes.
const (
	SpanCost   = 3 * 16
	ExtentCost = 3 * ExtentBytes
	// EntryCost is for one commit in a log, or one volume in the list of volumes.
	EntryCost = 256
	// StoredByteCost is for decoding one byte of a stored list of extents.
	StoredByteCost = ExtentBytes
)

// SetCost returns the cost of a set of pages.
func SetCost(set *roaring.Bitmap) int64 { return 4 * int64(set.GetSizeInBytes()) }
