package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/localpb"
)

// sweepers is how many pieces of a volume are read at once. They leave a part
// of the demand budget to programs.
const sweepers = demandBudget/(fetchPages*graft.PageSize) - 2

// Hydrate fetches every page. From then on none is evicted, and a pull applies
// only once its pages are here.
func (v *Volume) Hydrate(ctx context.Context, progress remote.Progress) error {
	if err := v.turn.enter(ctx); err != nil {
		return err
	}
	v.mu.Lock()
	v.hydrating++
	v.mu.Unlock()
	v.turn.leave()
	defer func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.hydrating--
	}()
	if err := v.fetchAll(ctx, progress); err != nil {
		return err
	}
	// Only now, so that no crash leaves a volume that claims to be whole.
	return v.setHydrated(true)
}

// wholeLocked reports whether every page is to be on this client.
func (v *Volume) wholeLocked() bool { return v.hydrated || v.hydrating > 0 }

func (v *Volume) fetchAll(ctx context.Context, progress remote.Progress) error {
	v.mu.Lock()
	pages := v.present.Clone()
	v.mu.Unlock()
	if err := v.sweep(ctx, pages, progress, v.ensure); err != nil {
		return err
	}
	v.mu.Lock()
	absent := int64(v.present.GetCardinality()) - v.localPagesLocked()
	v.mu.Unlock()
	if absent > 0 {
		return errors.Join(fmt.Errorf("%d pages could not be stored", absent), v.store.space.need(pageReserve+absent*graft.PageSize))
	}
	return v.save()
}

// ensure fetches the pages of a stretch that are absent, and checks the others.
func (v *Volume) ensure(first, end uint64) error {
	v.mu.Lock()
	rest := pageset.Within(v.present, first, end)
	// What this fails at is left to a read, which waits out an outage and has the error.
	f, _ := v.absentFetchLocked(first, end)
	if f != nil {
		v.startLocked(f)
	}
	v.mu.Unlock()
	if f != nil {
		<-f.done
		rest.AndNot(f.cached)
	}
	if rest.IsEmpty() {
		return nil
	}
	return inParts(first, end, func(first uint32, buf []byte) error { return v.readPages(v.locateAmong(rest), first, buf) })
}

// inParts calls read with room for one part of a stretch after another.
func inParts(first, end uint64, read func(first uint32, buf []byte) error) error {
	pooled := buffers.Get().(*[]byte)
	defer buffers.Put(pooled)
	for ; first < end; first += chunkPages {
		if err := read(uint32(first), (*pooled)[:min(end-first, chunkPages)*graft.PageSize]); err != nil {
			return err
		}
	}
	return nil
}

// locateAmong takes all other pages of the newest commit for holes.
func (v *Volume) locateAmong(pages *roaring.Bitmap) locator {
	return func(page uint32) (place, error) {
		if !pages.Contains(page) {
			return place{}, nil
		}
		return v.locateNewestLocked(page)
	}
}

// Release undoes Hydrate: the pages become ordinary cache.
func (v *Volume) Release() error {
	defer v.store.work.raise()
	return v.setHydrated(false)
}

func (v *Volume) setHydrated(on bool) error {
	return v.recordDurably(&localpb.Change{Kind: &localpb.Change_Hydrated{Hydrated: on}})
}

// sweep calls read, concurrently, for stretches that cover the pages.
func (v *Volume) sweep(ctx context.Context, pages *roaring.Bitmap, progress remote.Progress, read func(first, end uint64) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(sweepers)
	var mu sync.Mutex // guards done and the calls of progress
	var done int64
	total := int64(pages.GetCardinality()) * graft.PageSize
	for next := pages.NextValue(0); next >= 0 && groupCtx.Err() == nil; {
		first, end := uint64(next), (uint64(next)/fetchPages+1)*fetchPages
		size := int64(pages.CardinalityInRange(first, end)) * graft.PageSize
		last := uint64(pages.PreviousValue(uint32(end - 1)))
		group.Go(func() error {
			if err := read(first, last+1); err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			done += size
			progress.Report(done, total)
			return nil
		})
		if next = -1; end < pageset.End {
			next = pages.NextValue(uint32(end))
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}
