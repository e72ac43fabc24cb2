package pagetable

import (
	"iter"
	"maps"
	"slices"

	"graft/replica/internal/extent"
	"graft/replica/internal/record"
)

// A Pinned locates pages that are not part of the newest commit: those of the
// open transaction, of a view, or of a pull that is not applied yet. It exists
// only in memory. Its pages count in Table.Usage until they are removed from it.
//
// A Pinned is not safe for concurrent use.
type Pinned struct {
	table *Table
	rows  map[extent.ChunkID]extent.Runs
	pages int64
}

// NewPinned returns an empty set of pinned pages.
func (t *Table) NewPinned() *Pinned { return &Pinned{table: t} }

// Pages returns the number of pages in the set.
func (p *Pinned) Pages() int64 { return p.pages }

// Find returns the location of a page, or the zero Run.
func (p *Pinned) Find(page uint32) extent.Run {
	r, _ := p.rows[page/extent.ChunkPages].Find(page)
	return r
}

// All yields the runs, in no particular order.
func (p *Pinned) All() iter.Seq[extent.Run] {
	return func(yield func(extent.Run) bool) {
		for _, row := range p.rows {
			for _, r := range row {
				if !yield(r) {
					return
				}
			}
		}
	}
}

// RunsIn yields, for each chunk, a copy of its runs that are stored in the file.
// The loop's body may Put new locations for those runs.
func (p *Pinned) RunsIn(file record.FileID) iter.Seq[extent.Runs] {
	return func(yield func(extent.Runs) bool) {
		for _, row := range p.rows {
			if !yield(row.InFile(file)) {
				return
			}
		}
	}
}

// Put sets the locations of the runs' pages.
func (p *Pinned) Put(runs ...extent.Run) {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	for _, r := range runs {
		p.put(r)
	}
}

// PinFromTable adds the locations that the table has for the pages in [first, end).
func (p *Pinned) PinFromTable(first, end uint64) error { return p.table.Visit(first, end, p.put) }

// Cut removes the pages in [first, end).
func (p *Pinned) Cut(first, end uint64) {
	if len(p.rows) == 0 {
		return
	}
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	cutChunk := func(chunk extent.ChunkID) {
		if row := p.rows[chunk].Cut(first, end, p.release); len(row) > 0 {
			p.rows[chunk] = row
		} else {
			delete(p.rows, chunk)
		}
	}
	if (end-first)/extent.ChunkPages > uint64(len(p.rows)) {
		for chunk := range p.rows {
			cutChunk(chunk)
		}
		return
	}
	for chunk := first / extent.ChunkPages; chunk*extent.ChunkPages < end; chunk++ {
		cutChunk(extent.ChunkID(chunk))
	}
}

// Clear removes all pages.
func (p *Pinned) Clear() {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	for r := range p.All() {
		p.release(r)
	}
	p.rows = nil
}

// Encode returns the runs in ascending order, as extent.Decode reads them.
func (p *Pinned) Encode() []byte {
	var b []byte
	for _, chunk := range slices.Sorted(maps.Keys(p.rows)) {
		b = p.rows[chunk].AppendTo(b)
	}
	return b
}

// put adds a run. The caller holds the table's mutex.
func (p *Pinned) put(r extent.Run) {
	if p.rows == nil {
		p.rows = map[extent.ChunkID]extent.Runs{}
	}
	p.table.fileLocked(r.At.File).Pinned += int(r.Count)
	p.pages += int64(r.Count)
	p.rows[r.Chunk()] = p.rows[r.Chunk()].Put(r, p.release)
}

// release uncounts a run that was removed. The caller holds the table's mutex.
func (p *Pinned) release(r extent.Run) {
	p.table.fileLocked(r.At.File).Pinned -= int(r.Count)
	p.pages -= int64(r.Count)
}
