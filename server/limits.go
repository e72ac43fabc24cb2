package server

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/memory"
)

// reserveCommitMemory takes the memory for the extents of a commit. It refuses the two
// kinds of request that can make a huge commit without uploading its pages: one with
// very many runs of lost pages, and one that repeats a receipt.
func reserveCommitMemory(ctx context.Context, req remote.CommitRequest) error {
	var lostRuns, receiptBytes int64
	if req.Lost != nil {
		if lostRuns = countRuns(req.Lost); lostRuns > maxRuns {
			return fmt.Errorf("%w: a commit has at most %d runs of lost pages", graft.ErrTooLarge, maxRuns)
		}
	}
	seen := map[[sha256.Size]byte]bool{}
	for _, segment := range req.Segments {
		sum := sha256.Sum256(segment.Receipt)
		if seen[sum] {
			return fmt.Errorf("%w: the commit gives the same pages of segment %s twice", graft.ErrInvalid, segment.ID)
		}
		seen[sum] = true
		receiptBytes += int64(len(segment.Receipt))
	}
	return memory.Reserve(ctx, lostRuns*(memory.SpanCost+memory.ExtentCost)+receiptBytes*memory.StoredByteCost)
}

// maxRuns limits the runs of consecutive pages in a set. A run can take as little as
// two bits of a request, but takes a span or an extent in memory.
const maxRuns = 1 << 22

// countRuns counts the runs of consecutive pages in a set, up to maxRuns+1.
func countRuns(set *roaring.Bitmap) (n int64) {
	for range pageset.Runs(set) {
		n++
		if n > maxRuns {
			break
		}
	}
	return n
}
