package server

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// A Meter accounts for the memory of one call, which a short request can make
// large. Its methods may be called concurrently.
type Meter interface {
	// Take counts memory that the call is about to use. An error ends the call,
	// and must be a graft.ErrUnavailable. What is not given back is in use until
	// the caller is done with the call's result.
	Take(bytes int64) error
	// Give counts memory that the call no longer uses.
	Give(bytes int64)
}

type meterKey struct{}

// WithMeter returns a context for a call whose memory m accounts for.
func WithMeter(ctx context.Context, m Meter) context.Context {
	return context.WithValue(ctx, meterKey{}, m)
}

// reserve takes memory for the rest of the call.
func reserve(ctx context.Context, bytes int64) error {
	_, err := borrow(ctx, bytes)
	return err
}

// borrow takes memory until giveBack is called.
func borrow(ctx context.Context, bytes int64) (giveBack func(), err error) {
	m, ok := ctx.Value(meterKey{}).(Meter)
	if !ok {
		return func() {}, nil
	}
	return func() { m.Give(bytes) }, m.Take(bytes)
}

// What things take in memory, with the copies that a call makes of them.
const (
	spanCost   = 3 * 16
	extentCost = 3 * extentBytes
	// entryCost is for a line of a log, or of the list of volumes.
	entryCost = 256
	// storedByteCost is for a byte of a stored list of extents.
	storedByteCost = extentBytes
)

func setCost(set *roaring.Bitmap) int64 { return 4 * int64(set.GetSizeInBytes()) }

// indexCost is the most memory that writing an index of the view takes.
func (w view) indexCost() int64 {
	var largest uint64
	for _, part := range w.root.Parts {
		largest = max(largest, part.Size)
	}
	rewritten := min(len(w.root.Parts), w.tailExtents(), partsAtOnce)
	return 3*w.weight() + int64(rewritten)*int64(min(largest, 1<<30))*storedByteCost
}

// reserveCommit takes the memory for the extents of a commit. It refuses those
// requests that would make a huge one out of pages that were never uploaded.
func reserveCommit(ctx context.Context, req remote.CommitRequest) error {
	var lost, stored int64
	if req.Lost != nil {
		if lost = countRuns(req.Lost); lost > maxRuns {
			return fmt.Errorf("%w: a commit has at most %d runs of lost pages", graft.ErrTooLarge, maxRuns)
		}
	}
	seen := map[[sha256.Size]byte]bool{}
	for _, segment := range req.Segments {
		sum := sha256.Sum256(segment.Frames)
		if seen[sum] {
			return fmt.Errorf("%w: the commit gives the same pages of segment %s twice", graft.ErrInvalid, segment.ID)
		}
		seen[sum] = true
		stored += int64(len(segment.Frames))
	}
	return reserve(ctx, lost*(spanCost+extentCost)+stored*storedByteCost)
}

// maxRuns bounds the runs of neighbouring pages in a set. Each takes a span or an
// extent, and as little as two bits of a request.
const maxRuns = 1 << 22

// countRuns stops at one more than maxRuns.
func countRuns(set *roaring.Bitmap) (n int64) {
	for range pageset.Runs(set) {
		if n++; n > maxRuns {
			break
		}
	}
	return n
}
