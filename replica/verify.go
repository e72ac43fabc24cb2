package replica

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/extent"
)

// Verified is the outcome of Verify.
type Verified struct {
	// Repaired is how many damaged pages were fetched again.
	Repaired int
	// Damaged has a message for each damaged page that could not be fetched again.
	Damaged []string
}

// Verify reads every page that this client has, or should have.
func (v *Volume) Verify(ctx context.Context, progress remote.Progress) (Verified, error) {
	return v.reader.verify(ctx, progress)
}

func (r *reader) verify(ctx context.Context, progress remote.Progress) (Verified, error) {
	l := r.local
	l.mu.Lock()
	repairedBefore := l.reads.repaired
	pages := roaring.And(l.present, l.dirty)
	if l.hydrated {
		pages.Or(l.present)
	}
	err := l.unusable
	if err == nil {
		err = l.table.Visit(0, pageset.End, func(run extent.Run) { pages.AddRange(run.Start(), run.End()) })
	}
	l.mu.Unlock()
	if err != nil {
		return Verified{Damaged: []string{err.Error()}}, nil
	}

	locate := l.locatorOfSubset(pages)
	var mu sync.Mutex // guards result
	var result Verified
	check := func(first uint32, buf []byte) error {
		if err := r.readPages(locate, first, buf); !errors.Is(err, graft.ErrDamaged) && !errors.Is(err, graft.ErrGone) {
			return err
		}
		// A read stops at the first bad page, so read each page alone to find all.
		for page := range slices.Chunk(buf, graft.PageSize) {
			if err := r.readPages(locate, first, page); err != nil {
				mu.Lock()
				result.Damaged = append(result.Damaged, err.Error())
				mu.Unlock()
			}
			first++
		}
		return nil
	}
	err = forEachRange(ctx, pages, progress, func(first, end uint64) error { return forEachChunk(first, end, check) })
	slices.Sort(result.Damaged)
	result.Damaged = slices.Compact(result.Damaged)
	l.mu.Lock()
	defer l.mu.Unlock()
	result.Repaired = int(l.reads.repaired - repairedBefore)
	return result, err
}
