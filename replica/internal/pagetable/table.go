package replica

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"
)

// tableCacheRuns is about how many runs of a volume's table stay in memory
// between checkpoints.
const tableCacheRuns = 1 << 16

// A table locates the local copies of the newest commit's pages. Its rows live
// in the index. Changed ones stay in memory until a checkpoint has written
// them, which keeps the index off the commit's path.
type table struct {
	index *index
	slot  slot
	files *fileSet

	rows    *roaring.Bitmap // at least the chunks that have a row
	loaded  map[chunkID]runs
	changed *roaring.Bitmap // loaded chunks that differ from the index
}

func (t *table) row(id chunkID) (runs, error) {
	rs, ok := t.loaded[id]
	if ok || !t.rows.Contains(id) {
		return rs, nil
	}
	b, err := t.index.get(t.slot.numberedKey(chunkTag, id))
	if err == nil {
		rs, err = decodeRuns(b)
	}
	if err != nil {
		return nil, fmt.Errorf("index %s: %w", t.index.dir, err)
	}
	t.loaded[id] = rs
	return rs, nil
}

func (t *table) find(page uint32) (run, bool, error) {
	rs, err := t.row(page / chunkPages)
	r, ok := rs.find(page)
	return r, ok, err
}

func (t *table) release(r run) {
	f := t.files.get(r.at.File)
	f.live -= int(r.count)
	f.changed = true
}

func (t *table) put(r run) error {
	id := r.chunk()
	rs, err := t.row(id)
	if err != nil {
		return err
	}
	f := t.files.get(r.at.File)
	f.live += int(r.count)
	f.chunks.Add(id)
	f.changed = true
	t.loaded[id] = rs.put(r, t.release)
	t.rows.Add(id)
	t.changed.Add(id)
	return nil
}

// visit calls each for the rows that may hold pages from first up to end.
func (t *table) visit(first, end uint64, each func(chunkID, runs)) error {
	for id := t.rows.NextValue(chunkID(first / chunkPages)); id >= 0 && uint64(id)*chunkPages < end; id = t.rows.NextValue(chunkID(id + 1)) {
		rs, err := t.row(chunkID(id))
		if err != nil {
			return err
		}
		each(chunkID(id), rs)
	}
	return nil
}

// cut forgets the pages from first up to end.
func (t *table) cut(first, end uint64) error {
	return t.visit(first, end, func(id chunkID, rs runs) {
		t.loaded[id] = rs.cut(first, end, func(r run) {
			t.release(r)
			t.changed.Add(id)
		})
	})
}

// trim frees memory. No checkpoint may be under way, as the rows that it has
// taken are not yet in the index.
func (t *table) trim() {
	const rowOverhead = 4 // in runs
	budget := tableCacheRuns
	for id, rs := range t.loaded {
		if budget -= len(rs) + rowOverhead; budget < 0 && !t.changed.Contains(id) {
			delete(t.loaded, id)
		}
	}
}
