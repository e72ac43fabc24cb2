package replica

import (
	"github.com/RoaringBitmap/roaring/v2"

	"graft/replica/internal/extent"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/record"
)

// relocatePages moves a file's pages to newer files, so that it can be deleted.
// A page that can be fetched again is moved only if keep returns true for it, and
// is otherwise evicted. The pages of the open transaction and of a pending pull
// stay where they are.
//
// The caller holds indexFlusher.mu. keep is called with localState.mu held.
func (r *reclaimer) relocatePages(file record.FileID, keep func(page uint32) bool) error {
	l := r.local
	for chunk := range roaring.Values(l.table.ChunksIn(file)) {
		if err := r.relocateChunk(file, chunk, keep); err != nil {
			return err
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for _, view := range l.views {
		for runs := range view.saved.RunsIn(file) {
			err := r.copyRuns(runs, pagelog.ToCache, func(run extent.Run) error {
				view.saved.Put(run)
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *reclaimer) relocateChunk(file record.FileID, chunk extent.ChunkID, keep func(page uint32) bool) error {
	l := r.local
	l.mu.Lock()
	defer l.mu.Unlock()
	runs, err := l.table.RunsIn(file, chunk)
	if err != nil {
		return err
	}
	var toLog, toCache, evicted extent.Runs
	keepAll := l.keepsAllPagesLocked()
	for _, run := range runs {
		for i := run.Start(); i < run.End(); i++ {
			page := run.Part(i, i+1)
			// Once a later remote commit has changed a page, a checkpoint in the
			// remote may drop the version that this client shows.
			superseded := l.pending != nil && l.pending.Changed.Contains(page.First)
			switch {
			case l.dirty.Contains(page.First):
				toLog = toLog.Extend(page)
			case keepAll || superseded || keep(page.First):
				toCache = toCache.Extend(page)
			default:
				evicted = evicted.Extend(page)
			}
		}
	}
	for _, run := range evicted {
		l.reads.forget(run.Start(), run.End())
		if err := l.table.Cut(run.Start(), run.End()); err != nil {
			return err
		}
	}
	if err := r.copyRuns(toCache, pagelog.ToCache, l.table.Put); err != nil {
		return err
	}
	return r.copyRuns(toLog, pagelog.ToLog, l.table.Put)
}

// copyRuns copies runs of one chunk, and calls put with each new location. No
// change record describes the move, so the old copy must stay until the index has
// been flushed. The caller holds localState.mu.
func (r *reclaimer) copyRuns(runs extent.Runs, to pagelog.Destination, put func(extent.Run) error) error {
	l := r.local
	copies, damaged, err := l.log.Copy(runs, to)
	if err != nil {
		return err
	}
	for _, run := range copies {
		if err := put(run); err != nil {
			return err
		}
	}
	for _, page := range damaged {
		if at, err := l.locateNewestLocked(page.First); err != nil || at.local != page || !at.fetchable {
			r.unmovable[page.At.File] = true
		} else if err := l.table.Cut(page.Start(), page.End()); err != nil {
			return err
		}
	}
	return nil
}
