package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/replica/internal/record"
)

// Eviction takes whole files, oldest first, from all volumes alike. A page that
// was read again since it came, or since its last move, goes on to the newest
// file; one that was only scanned does not. So the pages in use stay, as under
// SIEVE, and no file is ever written twice.

type victim struct {
	volume  *Volume
	file    *file
	created time.Time
}

func (s *Store) evict(volumes []*Volume) error {
	var used int64
	for _, v := range volumes {
		used += v.evictableBytes()
	}
	excess := max(used-s.cacheSize.Load(), min(used, s.space.shortage()))
	if excess <= 0 || used+excess == s.stuckAt {
		s.stuckAt = 0 // what held the files may have let go by the next round
		return nil
	}
	var victims []victim
	for _, v := range volumes {
		victims = v.appendVictims(victims)
	}
	slices.SortStableFunc(victims, func(a, b victim) int { return a.created.Compare(b.created) })

	var errs []error
	var freed int64
	touched := map[*Volume]bool{}
	for _, victim := range victims {
		if freed >= excess {
			break
		}
		n, err := victim.volume.evictFile(victim.file)
		freed, errs, touched[victim.volume] = freed+n, append(errs, err), true
	}
	for _, v := range volumes {
		if touched[v] {
			errs = append(errs, v.maintain(func() error { return nil }))
		}
	}
	if freed == 0 {
		s.stuckAt = used + excess
	}
	return errors.Join(errs...)
}

// evictableBytes returns the size of the files less the pages that must stay.
func (v *Volume) evictableBytes() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.failed != nil || v.keepsAllLocked() {
		return 0
	}
	size := -int64(v.dirty.AndCardinality(v.present)) * record.PageSize
	for _, f := range v.files.byID {
		size += f.size - int64(f.held)*record.PageSize
	}
	return max(size, 0)
}

func (v *Volume) appendVictims(victims []victim) []victim {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.failed != nil || v.keepsAllLocked() {
		return victims
	}
	for _, f := range v.files.all() {
		// Deleting the log's last file starts another of less than a page.
		if !f.stuck && f.size >= record.PageSize {
			victims = append(victims, victim{v, f, f.created})
		}
	}
	return victims
}

// evictFile returns about how many bytes deleting the file will free.
func (v *Volume) evictFile(f *file) (int64, error) {
	v.saveMu.Lock()
	defer v.saveMu.Unlock()
	v.mu.Lock()
	kept, ok := v.keptLocked(f)
	size := f.size
	if ok = ok && 2*kept <= size; ok {
		for _, a := range []*appender{&v.log, &v.cache} {
			if a.file == f {
				a.leave()
			}
		}
	}
	v.mu.Unlock()
	if !ok {
		return 0, nil
	}
	short := v.store.space.shortage() > 0
	err := v.vacate(f, func(page uint32) bool {
		hot := v.use.again.CheckedRemove(page) && !short
		if hot {
			kept += record.PageSize
		}
		return hot
	})
	if err != nil {
		return 0, err
	}
	return size - kept, nil
}

// keptLocked returns how many of the file's bytes eviction would have to move,
// and whether it could move them all.
func (v *Volume) keptLocked(f *file) (int64, bool) {
	if v.failed != nil || v.ctx.Err() != nil {
		return 0, false
	}
	pages := 0
	for _, view := range v.views {
		for _, rs := range view.saved.chunks {
			for _, r := range rs.inFile(f.id) {
				pages += int(r.count)
			}
		}
	}
	if pages < f.held {
		return 0, false
	}
	for id := range roaring.Values(f.chunks) {
		row, err := v.table.row(id)
		if err != nil {
			return 0, false
		}
		for _, r := range row.inFile(f.id) {
			pages += int(v.dirty.CardinalityInRange(uint64(r.first), r.end()))
			if v.pending != nil {
				pages += int(v.pending.Changed.CardinalityInRange(uint64(r.first), r.end()))
			}
		}
	}
	return int64(pages) * record.PageSize, true
}
