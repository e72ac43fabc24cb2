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
	"graft/replica/internal/diskspace"
	"graft/replica/internal/extent"
	"graft/replica/internal/fetch"
	"graft/replica/internal/localpb"
	"graft/replica/internal/pagelog"
)

// parallelRanges is how many ranges of a volume Hydrate and Verify read at once.
// It keeps some of the fetch budget free for the reads of programs.
const parallelRanges = fetch.DemandBytes/(fetch.MaxPages*graft.PageSize) - 2

// Hydrate fetches every page. From then on no page is evicted, and a pull is
// applied only once all its pages are on this client.
func (v *Volume) Hydrate(ctx context.Context, progress remote.Progress) error {
	return v.hydrator.hydrate(ctx, progress)
}

// Dehydrate undoes Hydrate: the pages become ordinary cache.
func (v *Volume) Dehydrate() error { return v.hydrator.dehydrate() }

// A hydrator brings all of a volume's pages to this client.
type hydrator struct {
	local         *localState
	base          baseLock
	flusher       *indexFlusher
	reader        *reader
	space         *diskspace.Monitor
	reclaimWanted signal
}

func (h *hydrator) hydrate(ctx context.Context, progress remote.Progress) error {
	l := h.local
	// Wait for any pull in progress, which may not have fetched all its pages.
	if err := h.base.acquire(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	l.hydrating++
	l.mu.Unlock()
	h.base.release()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.hydrating--
	}()
	if err := h.fetchAll(ctx, progress); err != nil {
		return err
	}
	// This comes last, so that after a crash a volume that claims to be hydrated is.
	return h.recordHydrated(true)
}

func (h *hydrator) dehydrate() error {
	defer h.reclaimWanted.raise()
	return h.recordHydrated(false)
}

func (h *hydrator) recordHydrated(hydrated bool) error {
	return h.local.recordDurably(&localpb.Change{Kind: &localpb.Change_Hydrated{Hydrated: hydrated}})
}

// fetchAll returns once every page is durably on this client.
func (h *hydrator) fetchAll(ctx context.Context, progress remote.Progress) error {
	l := h.local
	l.mu.Lock()
	pages := l.present.Clone()
	l.mu.Unlock()
	if err := forEachRange(ctx, pages, progress, h.fetchRange); err != nil {
		return err
	}
	l.mu.Lock()
	absent := l.absentPagesLocked()
	l.mu.Unlock()
	if absent > 0 {
		return errors.Join(fmt.Errorf("%d pages could not be stored", absent), h.space.Require(diskspace.PageReserve+absent*graft.PageSize))
	}
	return h.flusher.flushIndexDurably()
}

// fetchRange fetches the absent pages in [first, end). It then reads the other
// pages, which verifies those that were local already. The read also retries any
// that the fetch failed to get, and returns the error.
func (h *hydrator) fetchRange(first, end uint64) error {
	l := h.local
	l.mu.Lock()
	rest := pageset.Within(l.present, first, end)
	waitForStored := l.fetcher.Prefetch(first, end)
	l.mu.Unlock()
	rest.AndNot(waitForStored())
	if rest.IsEmpty() {
		return nil
	}
	return forEachChunk(first, end, func(first uint32, buf []byte) error {
		return h.reader.readPages(l.locatorOfSubset(rest), first, buf)
	})
}

// forEachChunk splits [first, end) into parts of at most a chunk's size, and
// calls read with a buffer for each.
func forEachChunk(first, end uint64, read func(first uint32, buf []byte) error) error {
	return pagelog.WithChunkBuffer(func(buf []byte) error {
		for ; first < end; first += extent.ChunkPages {
			if err := read(uint32(first), buf[:min(end-first, extent.ChunkPages)*graft.PageSize]); err != nil {
				return err
			}
		}
		return nil
	})
}

// forEachRange calls read, concurrently, for ranges of at most one fetch that
// together cover the pages.
func forEachRange(ctx context.Context, pages *roaring.Bitmap, progress remote.Progress, read func(first, end uint64) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelRanges)
	var mu sync.Mutex // guards done, and serializes the calls of progress
	var done int64
	total := int64(pages.GetCardinality()) * graft.PageSize
	for next := pages.NextValue(0); next >= 0 && groupCtx.Err() == nil; {
		first := uint64(next)
		end := (first/fetch.MaxPages + 1) * fetch.MaxPages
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
		if end >= pageset.End {
			break
		}
		next = pages.NextValue(uint32(end))
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}
