// Package pagetable maps a volume's pages to their locations in its log and
// cache files, and counts the references to each file.
//
// The Table locates the pages of the newest commit. A Pinned locates any other
// set of pages that must be kept. A file can be deleted when neither refers to it.
package pagetable

import (
	"maps"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/replica/internal/extent"
	"graft/replica/internal/index"
	"graft/replica/internal/record"
)

// A Table locates the local copies of the newest commit's pages. It has one row
// for each chunk, and stores the rows in the index. A changed row stays in memory
// until it is flushed, so that a commit does not write to the index.
//
// It is safe for concurrent use. A caller that needs several calls to be atomic
// holds a lock of its own.
type Table struct {
	index *index.DB
	slot  index.Slot

	mu      sync.Mutex      // guards the fields below
	chunks  *roaring.Bitmap // every chunk that has a row, and perhaps others
	loaded  map[extent.ChunkID]extent.Runs
	changed *roaring.Bitmap // the loaded chunks that differ from the index
	files   map[record.FileID]*fileRefs
}

// Usage counts the pages of one file that are still needed.
type Usage struct {
	Live   int // pages that the Table refers to
	Pinned int // pages that a Pinned refers to, counted once for each
}

type fileRefs struct {
	Usage
	chunks  *roaring.Bitmap // every chunk with a live page in the file, and perhaps others
	changed bool            // Live or chunks differ from the index
}

// New returns an empty table. Call Load if the index already has rows for the slot.
func New(db *index.DB, slot index.Slot) *Table {
	return &Table{
		index: db, slot: slot,
		chunks: roaring.New(), loaded: map[extent.ChunkID]extent.Runs{}, changed: roaring.New(),
		files: map[record.FileID]*fileRefs{},
	}
}

// Find returns the location of a page, and whether it has one.
func (t *Table) Find(page uint32) (extent.Run, bool, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.rowLocked(page / extent.ChunkPages)
	r, ok := row.Find(page)
	return r, ok, err
}

// Put sets the location of the run's pages.
func (t *Table) Put(r extent.Run) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	chunk := r.Chunk()
	row, err := t.rowLocked(chunk)
	if err != nil {
		return err
	}
	f := t.fileLocked(r.At.File)
	f.Live += int(r.Count)
	f.chunks.Add(chunk)
	f.changed = true
	t.loaded[chunk] = row.Put(r, t.releaseLocked)
	t.chunks.Add(chunk)
	t.changed.Add(chunk)
	return nil
}

// Cut forgets the locations of the pages in [first, end).
func (t *Table) Cut(first, end uint64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.visitRowsLocked(first, end, func(chunk extent.ChunkID, row extent.Runs) {
		t.loaded[chunk] = row.Cut(first, end, func(r extent.Run) {
			t.releaseLocked(r)
			t.changed.Add(chunk)
		})
	})
}

// Visit calls each with the locations of the pages in [first, end), in order.
// each must not call the Table or any of its Pinned sets.
func (t *Table) Visit(first, end uint64, each func(extent.Run)) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.visitRowsLocked(first, end, func(_ extent.ChunkID, row extent.Runs) {
		for i := row.Search(first); i < len(row) && row[i].Start() < end; i++ {
			each(row[i].Part(first, end))
		}
	})
}

// ChunksIn returns a set that includes every chunk with a live page in the file.
func (t *Table) ChunksIn(file record.FileID) *roaring.Bitmap {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.files[file]; f != nil {
		return f.chunks.Clone()
	}
	return roaring.New()
}

// RunsIn returns the runs of one chunk that are stored in the file.
func (t *Table) RunsIn(file record.FileID, chunk extent.ChunkID) (extent.Runs, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.rowLocked(chunk)
	return row.InFile(file), err
}

// Usage returns how many of a file's pages are still needed.
func (t *Table) Usage(file record.FileID) Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.files[file]; f != nil {
		return f.Usage
	}
	return Usage{}
}

// Pages returns the number of pages that have a location.
func (t *Table) Pages() (n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.files {
		n += int64(f.Live)
	}
	return n
}

// Files returns every file that has been referred to and not forgotten.
func (t *Table) Files() []record.FileID {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Sorted(maps.Keys(t.files))
}

// ForgetFile drops the counts of a deleted file. Its usage must be zero, and flushed.
func (t *Table) ForgetFile(file record.FileID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.files, file)
}

// rowLocked returns a chunk's row, and reads it from the index if necessary.
func (t *Table) rowLocked(chunk extent.ChunkID) (extent.Runs, error) {
	row, ok := t.loaded[chunk]
	if ok || !t.chunks.Contains(chunk) {
		return row, nil
	}
	b, err := t.index.Get(t.slot.NumberedKey(index.ChunkTag, chunk))
	if err == nil {
		row, err = extent.Decode(b)
	}
	if err != nil {
		return nil, t.index.Annotate(err)
	}
	t.loaded[chunk] = row
	return row, nil
}

// visitRowsLocked calls each for the rows that may have pages in [first, end).
func (t *Table) visitRowsLocked(first, end uint64, each func(extent.ChunkID, extent.Runs)) error {
	next := t.chunks.NextValue(extent.ChunkID(first / extent.ChunkPages))
	for next >= 0 && uint64(next)*extent.ChunkPages < end {
		chunk := extent.ChunkID(next)
		row, err := t.rowLocked(chunk)
		if err != nil {
			return err
		}
		each(chunk, row)
		next = t.chunks.NextValue(chunk + 1)
	}
	return nil
}

func (t *Table) fileLocked(id record.FileID) *fileRefs {
	f := t.files[id]
	if f == nil {
		f = &fileRefs{chunks: roaring.New()}
		t.files[id] = f
	}
	return f
}

func (t *Table) releaseLocked(r extent.Run) {
	f := t.fileLocked(r.At.File)
	f.Live -= int(r.Count)
	f.changed = true
}
