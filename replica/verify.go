package replica

import (
	"context"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// Verified is the outcome of Verify.
type Verified struct {
	// Mended is how many damaged pages were fetched again.
	Mended int
	// Damaged has a line for each page that could not be.
	Damaged []string
}

// Verify reads every page that this client has, or should have.
func (v *Volume) Verify(ctx context.Context, progress remote.Progress) (Verified, error) {
	v.mu.Lock()
	pages, found := roaring.And(v.present, v.dirty), v.use.mended
	if v.hydrated {
		pages.Or(v.present)
	}
	err := v.unusable
	if err == nil {
		err = v.table.visit(0, pageset.End, func(_ chunkID, rs runs) {
			for _, r := range rs {
				pages.AddRange(uint64(r.first), r.end())
			}
		})
	}
	v.mu.Unlock()
	if err != nil {
		return Verified{Damaged: []string{err.Error()}}, nil
	}

	locate := v.locateAmong(pages)
	var mu sync.Mutex // guards result
	var result Verified
	check := func(first uint32, buf []byte) error {
		if err := v.readPages(locate, first, buf); !isAny(err, graft.ErrDamaged, graft.ErrGone) {
			return err
		}
		for page := range slices.Chunk(buf, graft.PageSize) {
			if err := v.readPages(locate, first, page); err != nil {
				mu.Lock()
				result.Damaged = append(result.Damaged, err.Error())
				mu.Unlock()
			}
			first++
		}
		return nil
	}
	err = v.sweep(ctx, pages, progress, func(first, end uint64) error { return inParts(first, end, check) })
	slices.Sort(result.Damaged)
	result.Damaged = slices.Compact(result.Damaged)
	v.mu.Lock()
	defer v.mu.Unlock()
	result.Mended = int(v.use.mended - found)
	return result, err
}
