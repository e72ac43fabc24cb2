// Package extent describes where pages are stored: a Run maps consecutive pages
// to consecutive records of one log or cache file.
package extent

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sort"

	"graft"
	"graft/replica/internal/record"
)

// ChunkPages is the number of pages in a chunk. The index has one row for each
// chunk, so a megabyte that is written sequentially costs one row.
const ChunkPages = 256

// A ChunkID numbers a chunk: page p is in chunk p / ChunkPages.
type ChunkID = uint32

// A Run says that Count pages, starting with page First, are stored in
// consecutive records starting at At. A run never crosses a chunk boundary. It
// is encoded as four little-endian numbers:
//
//	+------------+-------+------+--------+
//	| first page | count | file | offset |
//	+------------+-------+------+--------+
//	0            4       8      12       16
type Run struct {
	First uint32
	Count uint32
	At    record.Position
}

const encodedRunSize = 16

// Chunk returns the chunk that contains the run.
func (r Run) Chunk() ChunkID { return r.First / ChunkPages }

// Start returns First, in the type that page ranges use.
func (r Run) Start() uint64 { return uint64(r.First) }

// End returns the index of the page after the run.
func (r Run) End() uint64 { return uint64(r.First) + uint64(r.Count) }

// Part returns the part of r within the page range [first, end), which must
// overlap r.
func (r Run) Part(first, end uint64) Run {
	first = max(first, r.Start())
	end = min(end, r.End())
	return Run{uint32(first), uint32(end - first), r.At.Plus(int(first-r.Start()) * record.PageSize)}
}

func (r Run) continuesWith(next Run) bool {
	return r.End() == next.Start() && r.Chunk() == next.Chunk() && r.At.Plus(int(r.Count)*record.PageSize) == next.At
}

// Runs is a list of runs that ascend by page and do not overlap. Like append,
// the methods that return Runs may reuse the receiver's memory.
type Runs []Run

// Extend adds a run that lies after all the others.
func (rs Runs) Extend(r Run) Runs {
	if last := len(rs) - 1; last >= 0 && rs[last].continuesWith(r) {
		rs[last].Count += r.Count
		return rs
	}
	return append(rs, r)
}

// Search returns the index of the first run that ends after the page.
func (rs Runs) Search(page uint64) int {
	return sort.Search(len(rs), func(i int) bool { return rs[i].End() > page })
}

// Find returns the location of a page, as a run of one page.
func (rs Runs) Find(page uint32) (Run, bool) {
	if i := rs.Search(uint64(page)); i < len(rs) && rs[i].First <= page {
		return rs[i].Part(uint64(page), uint64(page)+1), true
	}
	return Run{}, false
}

// Cut removes the pages in [first, end), and calls dropped with each removed part.
func (rs Runs) Cut(first, end uint64, dropped func(Run)) Runs {
	from := rs.Search(first)
	to := from
	var kept [2]Run
	n := 0
	for ; to < len(rs) && rs[to].Start() < end; to++ {
		r := rs[to]
		dropped(r.Part(first, end))
		if r.Start() < first {
			kept[n] = r.Part(0, first)
			n++
		}
		if r.End() > end {
			kept[n] = r.Part(end, r.End())
			n++
		}
	}
	return slices.Replace(rs, from, to, kept[:n]...)
}

// Put adds r, and calls dropped with each part of an older run that r replaces.
func (rs Runs) Put(r Run, dropped func(Run)) Runs {
	rs = rs.Cut(r.Start(), r.End(), dropped)
	i := rs.Search(r.Start())
	if i > 0 && rs[i-1].continuesWith(r) {
		rs[i-1].Count += r.Count
		return rs
	}
	return slices.Insert(rs, i, r)
}

// InFile returns a new list of the runs that are stored in the file.
func (rs Runs) InFile(id record.FileID) Runs {
	return slices.DeleteFunc(slices.Clone(rs), func(r Run) bool { return r.At.File != id })
}

// Pages returns the number of pages in all the runs.
func (rs Runs) Pages() (n int64) {
	for _, r := range rs {
		n += int64(r.Count)
	}
	return n
}

// AppendTo appends the encoded runs to b.
func (rs Runs) AppendTo(b []byte) []byte {
	for _, r := range rs {
		for _, n := range [...]uint32{r.First, r.Count, uint32(r.At.File), r.At.Offset} {
			b = binary.LittleEndian.AppendUint32(b, n)
		}
	}
	return b
}

// Decode parses the output of AppendTo. Any error wraps graft.ErrDamaged.
func Decode(b []byte) (Runs, error) {
	if len(b)%encodedRunSize != 0 {
		return nil, fmt.Errorf("%w: a list of runs has %d bytes", graft.ErrDamaged, len(b))
	}
	rs := make(Runs, 0, len(b)/encodedRunSize)
	var end uint64
	for ; len(b) > 0; b = b[encodedRunSize:] {
		number := func(i int) uint32 { return binary.LittleEndian.Uint32(b[4*i:]) }
		r := Run{number(0), number(1), record.Position{File: record.FileID(number(2)), Offset: number(3)}}
		if r.Count == 0 || r.Start() < end || (r.End()-1)/ChunkPages != uint64(r.Chunk()) {
			return nil, fmt.Errorf("%w: a run of %d pages at page %d is out of place", graft.ErrDamaged, r.Count, r.First)
		}
		rs = append(rs, r)
		end = r.End()
	}
	return rs, nil
}
