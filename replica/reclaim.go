package replica

import (
	"context"
	"errors"
	"time"

	"graft/internal/retry"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/pagetable"
	"graft/replica/internal/record"
)

const (
	// reclaimInterval is also the longest that a commit stays unsynced if nobody
	// calls Persist, since each round flushes the index and so syncs the log.
	reclaimInterval = time.Second
	// minReclaimPause keeps frequent wake-ups from running rounds back to back.
	minReclaimPause = 10 * time.Millisecond

	// A file is compacted once it is this many times larger than its needed pages.
	compactionRatio = 4
)

func (s *Store) reclaimLoop(ctx context.Context) {
	var lastFailure string
	for s.reclaimWanted.wait(ctx, reclaimInterval) {
		failure := ""
		if err := s.Reclaim(); err != nil {
			failure = err.Error()
			if failure != lastFailure {
				s.logger.Warn("reclaiming space failed", "err", err)
			}
		}
		lastFailure = failure
		retry.Sleep(ctx, minReclaimPause)
	}
}

// Reclaim flushes the index, frees the page versions that nothing needs, and
// evicts pages until the cache fits its size. It runs in the background unless
// Options.Manual is set.
func (s *Store) Reclaim() error {
	s.reclaimMu.Lock()
	defer s.reclaimMu.Unlock()
	var reclaimers []*reclaimer
	for _, v := range s.allVolumes() {
		reclaimers = append(reclaimers, v.reclaimer)
	}
	var errs []error
	for _, r := range reclaimers {
		errs = append(errs, r.compact())
	}
	return errors.Join(append(errs, s.evictor.evict(reclaimers, s.cacheSize.Load()))...)
}

// A reclaimer frees the disk space of one volume. It moves the needed pages out
// of a file, flushes the index, and then deletes the file. It holds
// indexFlusher.mu for each of those steps.
type reclaimer struct {
	ctx     context.Context // ends when the volume closes
	local   *localState
	flusher *indexFlusher
	space   *diskspace.Monitor

	// unmovable has the files with a damaged page that cannot be fetched again.
	// Compaction and eviction skip them. localState.mu guards it.
	unmovable map[record.FileID]bool
}

func newReclaimer(ctx context.Context, local *localState, flusher *indexFlusher, space *diskspace.Monitor) *reclaimer {
	return &reclaimer{ctx: ctx, local: local, flusher: flusher, space: space, unmovable: map[record.FileID]bool{}}
}

// stopped reports whether the volume has failed or is closing. Reclaiming then
// does nothing, and returns no error: Status reports the failure.
func (r *reclaimer) stopped() bool { return r.local.log.Err() != nil || r.ctx.Err() != nil }

// compact empties the files that are mostly unneeded, and then does flushAndDelete.
func (r *reclaimer) compact() error {
	return r.flusher.withLock(func() error {
		if r.stopped() {
			return nil
		}
		return errors.Join(r.relocateSparseFiles(), r.deleteUnusedFiles())
	})
}

// flushAndDelete flushes the index, and deletes the files that nothing refers to.
func (r *reclaimer) flushAndDelete() error {
	return r.flusher.withLock(func() error {
		if r.stopped() {
			return nil
		}
		return r.deleteUnusedFiles()
	})
}

// relocateSparseFiles needs indexFlusher.mu.
func (r *reclaimer) relocateSparseFiles() error {
	l := r.local
	var sparse []record.FileID
	l.mu.Lock()
	for _, f := range l.log.Files() {
		usage := l.table.Usage(f.ID)
		needed := int64(usage.Live+usage.Pinned) * record.PageSize
		if needed > 0 && needed*compactionRatio < f.Size && !r.unmovable[f.ID] && !f.Appending {
			sparse = append(sparse, f.ID)
		}
	}
	l.log.CloseIdleFiles()
	l.mu.Unlock()
	for _, file := range sparse {
		if err := r.relocatePages(file, func(uint32) bool { return true }); err != nil {
			return err
		}
	}
	return nil
}

// deleteUnusedFiles flushes the index, and deletes the files that nothing refers
// to. A log file may go only after a durable flush, because a replay from an
// earlier position would need it. The caller holds indexFlusher.mu.
func (r *reclaimer) deleteUnusedFiles() error {
	l := r.local
	var unused []record.FileID
	l.mu.Lock()
	for _, f := range l.log.Files() {
		if f.Idle && l.table.Usage(f.ID) == (pagetable.Usage{}) {
			unused = append(unused, f.ID)
		}
	}
	l.mu.Unlock()

	flushErr := r.flusher.flushIndexLocked(len(unused) > 0)
	if len(unused) == 0 {
		return flushErr
	}
	// Log files have the lowest ids, so the first id tells whether there is one.
	if flushErr == nil && !pagelog.IsCache(unused[0]) {
		flushErr = l.log.SealDurably()
	}

	l.mu.Lock()
	opts := pagelog.DeleteOptions{IndexDurable: flushErr == nil, CacheIsOnlyCopy: l.keepsAllPagesLocked()}
	l.mu.Unlock()
	forgotten, err := l.log.Delete(unused, opts)

	l.mu.Lock()
	defer l.mu.Unlock()
	for _, file := range forgotten {
		l.table.ForgetFile(file)
		delete(r.unmovable, file)
	}
	return errors.Join(flushErr, err)
}
