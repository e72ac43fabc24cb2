package replica

import (
	"errors"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/replica/internal/diskspace"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/record"
)

// An evictor keeps the cache of all volumes within its size. Store.reclaimMu guards it.
//
// It evicts whole files, oldest first, whichever volume they belong to. A page
// that was read again since it arrived, or since it was last moved, is moved to
// the newest file. A page that was read only once is dropped. So the pages in use
// stay, as in the SIEVE algorithm, and no file is ever overwritten.
type evictor struct {
	space *diskspace.Monitor
	// lastFruitless is what the previous round found, if it freed nothing. The next
	// round is skipped if it finds the same.
	lastFruitless cacheUsage
}

type cacheUsage struct{ used, excess int64 }

type evictionCandidate struct {
	owner *reclaimer
	file  pagelog.FileInfo
}

func (e *evictor) evict(volumes []*reclaimer, cacheSize int64) error {
	var used int64
	for _, r := range volumes {
		used += r.evictableBytes()
	}
	excess := max(used-cacheSize, min(used, e.space.Shortage()))
	if excess <= 0 || e.lastFruitless == (cacheUsage{used, excess}) {
		e.lastFruitless = cacheUsage{} // by the next round, the files may no longer be pinned
		return nil
	}
	var candidates []evictionCandidate
	for _, r := range volumes {
		candidates = r.appendCandidates(candidates)
	}
	slices.SortStableFunc(candidates, func(a, b evictionCandidate) int { return a.file.Created.Compare(b.file.Created) })

	var errs []error
	var freed int64
	touched := map[*reclaimer]bool{}
	for _, c := range candidates {
		if freed >= excess {
			break
		}
		n, err := c.owner.evictFile(c.file.ID)
		freed += n
		errs = append(errs, err)
		touched[c.owner] = true
	}
	for _, r := range volumes {
		if touched[r] {
			errs = append(errs, r.flushAndDelete())
		}
	}
	if freed == 0 {
		e.lastFruitless = cacheUsage{used, excess}
	}
	return errors.Join(errs...)
}

// evictableBytes returns the size of the volume's files, less the pages that must stay.
func (r *reclaimer) evictableBytes() int64 {
	l := r.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.log.Err() != nil || l.keepsAllPagesLocked() {
		return 0
	}
	size := -int64(l.dirty.AndCardinality(l.present)) * record.PageSize
	for _, f := range l.log.Files() {
		size += f.Size - int64(l.table.Usage(f.ID).Pinned)*record.PageSize
	}
	return max(size, 0)
}

func (r *reclaimer) appendCandidates(candidates []evictionCandidate) []evictionCandidate {
	l := r.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.log.Err() != nil || l.keepsAllPagesLocked() {
		return candidates
	}
	for _, f := range l.log.Files() {
		// Deleting the last log file creates a new one with only a seal in it, so
		// evicting a file smaller than a page would gain nothing.
		if !r.unmovable[f.ID] && f.Size >= record.PageSize {
			candidates = append(candidates, evictionCandidate{r, f})
		}
	}
	return candidates
}

// evictFile empties a file, unless more than half of it would have to be moved.
// It returns about how many bytes deleting the file will free.
func (r *reclaimer) evictFile(file record.FileID) (freed int64, err error) {
	l := r.local
	err = r.flusher.withLock(func() error {
		l.mu.Lock()
		size := l.log.Stat(file).Size
		moved, movable := r.bytesToMove(file)
		worthwhile := movable && 2*moved <= size
		if worthwhile {
			l.log.EndFile(file)
		}
		l.mu.Unlock()
		if !worthwhile {
			return nil
		}
		diskIsFull := r.space.Shortage() > 0
		err := r.relocatePages(file, func(page uint32) bool {
			keep := l.reads.again.CheckedRemove(page) && !diskIsFull
			if keep {
				moved += record.PageSize
			}
			return keep
		})
		if err == nil {
			freed = size - moved
		}
		return err
	})
	return freed, err
}

// bytesToMove returns how many of the file's bytes cannot be evicted, and whether
// all of those can be moved. The caller holds localState.mu.
func (r *reclaimer) bytesToMove(file record.FileID) (bytes int64, movable bool) {
	if r.stopped() {
		return 0, false
	}
	l := r.local
	var pages int64
	for _, view := range l.views {
		for runs := range view.saved.RunsIn(file) {
			pages += runs.Pages()
		}
	}
	if pages < int64(l.table.Usage(file).Pinned) {
		return 0, false // the open transaction or a pending pull has pinned pages here
	}
	for chunk := range roaring.Values(l.table.ChunksIn(file)) {
		runs, err := l.table.RunsIn(file, chunk)
		if err != nil {
			return 0, false
		}
		for _, run := range runs {
			pages += int64(l.dirty.CardinalityInRange(run.Start(), run.End()))
			if l.pending != nil {
				pages += int64(l.pending.Changed.CardinalityInRange(run.Start(), run.End()))
			}
		}
	}
	return pages * record.PageSize, true
}
