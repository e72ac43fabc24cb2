package pagetable

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/index"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
)

// cachedRuns is about how many runs of a table stay in memory after Trim.
const cachedRuns = 1 << 16

// Load reads from the index which files the table refers to. The rows
// themselves are read when they are first needed.
func (t *Table) Load() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.index.Annotate(t.index.Scan(t.slot, index.FileTag, func(id uint32, value []byte) error {
		var m localpb.File
		if err := index.Unmarshal(value, &m); err != nil {
			return err
		}
		chunks, err := pageset.Decode(m.GetChunks())
		if err != nil {
			return fmt.Errorf("%w: %w", graft.ErrDamaged, err)
		}
		f := t.fileLocked(record.FileID(id))
		f.Live = int(m.GetLive())
		f.chunks = chunks
		t.chunks.Or(chunks)
		return nil
	}))
}

// HasChanges reports whether any row differs from the index.
func (t *Table) HasChanges() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.changed.IsEmpty()
}

// Changes lists what one call of TakeChanges put into its batch.
type Changes struct {
	chunks *roaring.Bitmap
	files  []*fileRefs
}

// TakeChanges adds the changed rows and file counts to the batch, and marks them
// unchanged. If the batch is not committed, the caller must call RestoreChanges.
func (t *Table) TakeChanges(batch *index.Batch) Changes {
	t.mu.Lock()
	defer t.mu.Unlock()
	taken := Changes{chunks: t.changed}
	t.changed = roaring.New()
	var buf []byte
	for chunk := range roaring.Values(taken.chunks) {
		key := t.slot.NumberedKey(index.ChunkTag, chunk)
		buf = t.loaded[chunk].AppendTo(buf[:0])
		if len(buf) > 0 {
			batch.Set(key, buf)
		} else {
			batch.Delete(key)
		}
	}
	for id, f := range t.files {
		if !f.changed {
			continue
		}
		f.changed = false
		taken.files = append(taken.files, f)
		key := t.slot.NumberedKey(index.FileTag, uint32(id))
		if f.Live > 0 {
			batch.SetMessage(key, &localpb.File{Live: uint32(f.Live), Chunks: pageset.Encode(f.chunks)})
		} else {
			batch.Delete(key)
		}
	}
	return taken
}

// RestoreChanges marks the rows and counts as changed again, so that the next
// batch includes them.
func (t *Table) RestoreChanges(taken Changes) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.changed.Or(taken.chunks)
	for _, f := range taken.files {
		f.changed = true
	}
}

// Trim drops unchanged rows from memory if there are many. It must not be called
// between TakeChanges and the commit of the batch, as the index does not have
// those rows yet.
func (t *Table) Trim() {
	t.mu.Lock()
	defer t.mu.Unlock()
	const rowOverhead = 4 // in runs
	budget := cachedRuns
	for chunk, row := range t.loaded {
		budget -= len(row) + rowOverhead
		if budget < 0 && !t.changed.Contains(chunk) {
			delete(t.loaded, chunk)
		}
	}
}
