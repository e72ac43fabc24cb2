package replica

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sort"

	"graft"
	"graft/replica/internal/record"
)

// A run says that neighbouring pages lie in neighbouring records of a file. It
// never crosses from one chunk into the next. It is stored as four
// little-endian numbers:
//
//	+------------+-------+------+--------+
//	| first page | count | file | offset |
//	+------------+-------+------+--------+
//	0            4       8      12       16
type run struct {
	first uint32
	count uint32
	at    record.Position
}

const (
	runSize = 16

	// chunkPages is how many pages share a row of the index, so that a
	// sequential megabyte costs one row.
	chunkPages = 256
)

// A chunkID numbers a stretch of chunkPages pages.
type chunkID = uint32

func (r run) chunk() chunkID { return r.first / chunkPages }

func (r run) end() uint64 { return uint64(r.first) + uint64(r.count) }

// part returns what of r lies from first up to end, which must overlap it.
func (r run) part(first, end uint64) run {
	first, end = max(first, uint64(r.first)), min(end, r.end())
	return run{uint32(first), uint32(end - first), r.at.Plus(int(first-uint64(r.first)) * record.PageSize)}
}

func (r run) continuesWith(next run) bool {
	return r.end() == uint64(next.first) && r.chunk() == next.chunk() && r.at.Plus(int(r.count)*record.PageSize) == next.at
}

// runs ascend by page and do not overlap.
type runs []run

// extend adds a run that lies after all the others.
func (rs runs) extend(r run) runs {
	if last := len(rs) - 1; last >= 0 && rs[last].continuesWith(r) {
		rs[last].count += r.count
		return rs
	}
	return append(rs, r)
}

// search returns the index of the first run that ends after the page.
func (rs runs) search(page uint64) int {
	return sort.Search(len(rs), func(i int) bool { return rs[i].end() > page })
}

// find returns the run of that one page.
func (rs runs) find(page uint32) (run, bool) {
	if i := rs.search(uint64(page)); i < len(rs) && rs[i].first <= page {
		return rs[i].part(uint64(page), uint64(page)+1), true
	}
	return run{}, false
}

// cut takes out the pages from first up to end, and reports each piece.
func (rs runs) cut(first, end uint64, dropped func(run)) runs {
	from := rs.search(first)
	to := from
	var kept [2]run
	n := 0
	for ; to < len(rs) && uint64(rs[to].first) < end; to++ {
		r := rs[to]
		dropped(r.part(first, end))
		if uint64(r.first) < first {
			kept[n] = r.part(0, first)
			n++
		}
		if r.end() > end {
			kept[n] = r.part(end, r.end())
			n++
		}
	}
	return slices.Replace(rs, from, to, kept[:n]...)
}

// put adds r in place of what it overlaps.
func (rs runs) put(r run, dropped func(run)) runs {
	rs = rs.cut(uint64(r.first), r.end(), dropped)
	i := rs.search(uint64(r.first))
	if i > 0 && rs[i-1].continuesWith(r) {
		rs[i-1].count += r.count
		return rs
	}
	return slices.Insert(rs, i, r)
}

func (rs runs) appendTo(b []byte) []byte {
	for _, r := range rs {
		for _, n := range [...]uint32{r.first, r.count, uint32(r.at.File), r.at.Offset} {
			b = binary.LittleEndian.AppendUint32(b, n)
		}
	}
	return b
}

func decodeRuns(b []byte) (runs, error) {
	if len(b)%runSize != 0 {
		return nil, fmt.Errorf("%w: a list of runs has %d bytes", graft.ErrDamaged, len(b))
	}
	rs := make(runs, 0, len(b)/runSize)
	var end uint64
	for ; len(b) > 0; b = b[runSize:] {
		number := func(i int) uint32 { return binary.LittleEndian.Uint32(b[4*i:]) }
		r := run{number(0), number(1), record.Position{File: record.FileID(number(2)), Offset: number(3)}}
		if r.count == 0 || uint64(r.first) < end || (r.end()-1)/chunkPages != uint64(r.chunk()) {
			return nil, fmt.Errorf("%w: a run of %d pages at page %d is out of place", graft.ErrDamaged, r.count, r.first)
		}
		rs, end = append(rs, r), r.end()
	}
	return rs, nil
}
