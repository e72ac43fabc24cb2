package replica

import (
	"errors"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/replica/internal/record"
)

// keepsAllLocked reports whether no page may be evicted: because the volume is
// to work offline, or because the remote may no longer have its base.
func (v *Volume) keepsAllLocked() bool {
	return v.wholeLocked() || v.link.verdict.stranded || v.inConflictLocked() || v.link.verdict.disowns()
}

// mustKeepLocked reports whether the remote cannot be trusted to serve the
// newest commit's version of a page. A checkpoint may take one that later
// remote commits have changed.
func (v *Volume) mustKeepLocked(page uint32) bool {
	return v.dirty.Contains(page) || v.pending != nil && v.pending.Changed.Contains(page)
}

// vacate moves a file's pages to newer files, so that it can be deleted. Of
// those that can be fetched again it moves only the ones that keep picks; keep
// is called with mu held. Pages of the transaction or a pull stay where they are.
// The caller holds saveMu.
func (v *Volume) vacate(f *file, keep func(page uint32) bool) error {
	v.mu.Lock()
	chunks := f.chunks.Clone()
	v.mu.Unlock()
	for id := range roaring.Values(chunks) {
		if err := v.vacateRow(f, id, keep); err != nil {
			return err
		}
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	for _, view := range v.views {
		for _, rs := range view.saved.chunks {
			err := v.moveLocked(f, rs.inFile(f.id), &v.cache, func(r run) error {
				view.saved.put(r)
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (rs runs) inFile(id record.FileID) runs {
	return slices.DeleteFunc(slices.Clone(rs), func(r run) bool { return r.at.File != id })
}

func (v *Volume) vacateRow(f *file, id chunkID, keep func(page uint32) bool) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	row, err := v.table.row(id)
	if err != nil {
		return err
	}
	var toLog, toCache, dropped runs
	all := v.keepsAllLocked()
	for _, r := range row.inFile(f.id) {
		for page := uint64(r.first); page < r.end(); page++ {
			switch one := r.part(page, page+1); {
			case v.dirty.Contains(one.first):
				toLog = toLog.extend(one)
			case all || v.mustKeepLocked(one.first) || keep(one.first):
				toCache = toCache.extend(one)
			default:
				dropped = dropped.extend(one)
			}
		}
	}
	for _, r := range dropped {
		v.use.forget(uint64(r.first), r.end())
		if err := v.table.cut(uint64(r.first), r.end()); err != nil {
			return err
		}
	}
	if err := v.moveLocked(f, toCache, &v.cache, v.table.put); err != nil {
		return err
	}
	return v.moveLocked(f, toLog, &v.log, v.table.put)
}

// moveLocked copies runs of one chunk. Nothing logs the move: the old copy
// stays until a checkpoint has the new one.
func (v *Volume) moveLocked(from *file, rs runs, to *appender, put func(run) error) error {
	if len(rs) == 0 || v.failed != nil {
		return v.failed
	}
	var pages int64
	for _, r := range rs {
		pages += int64(r.count)
	}
	// Moving frees more than it takes, so it may draw on the pages' reserve.
	if err := v.store.space.need(2*indexReserve + pages*record.PageSize); err != nil {
		return err
	}
	if err := to.begin(); err != nil {
		return err
	}
	pooled := buffers.Get().(*[]byte)
	defer buffers.Put(pooled)
	buf := (*pooled)[:chunkPages*graft.PageSize]
	var moved, damaged runs
	var readErr error
	for _, r := range rs {
		for r.count > 0 && readErr == nil {
			sound, err := v.files.readRunLocked(r, buf)
			for i := range sound {
				moved = to.addPage(moved, r.first+uint32(i), buf[i*graft.PageSize:][:graft.PageSize])
			}
			if !errors.Is(err, graft.ErrDamaged) {
				readErr = err
				break
			}
			bad := uint64(r.first) + uint64(sound)
			damaged, r = append(damaged, r.part(bad, bad+1)), r.part(bad+1, r.end())
		}
	}
	flush := to.flush
	if to == &v.log {
		flush = v.flushLocked
	}
	if err := errors.Join(flush(), readErr); err != nil {
		return err
	}
	for _, r := range moved {
		if err := put(r); err != nil {
			return err
		}
	}
	for _, r := range damaged {
		if at, err := v.locateNewestLocked(r.first); err != nil || at.local != r || !at.fetchable {
			from.stuck = true
		} else if err := v.table.cut(uint64(r.first), r.end()); err != nil {
			return err
		}
	}
	return nil
}
