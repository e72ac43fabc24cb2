package replica

import (
	"maps"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/localpb"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/pagetable"
)

const (
	// maxBufferedPages is how many pages a transaction keeps in memory, so that
	// small writes to one page do not each cost a record. Beyond that, the pages
	// are spilled to the log.
	maxBufferedPages = 256

	// minDirectPages is the size from which a write goes straight to the log.
	minDirectPages = 16
)

// A transaction is everything that was written since the newest commit. A page
// is in at most one of buffered, spilled and holes.
//
// It has no lock of its own. Reading it needs localState.mu, and changing it
// needs writer.mu as well.
type transaction struct {
	committed *durableState // the commit that it was written on
	log       *pagelog.Log

	buffered map[uint32][]byte
	// spilled has the pages that are in the log, but in no change record yet.
	spilled *pagetable.Pinned
	// written has the pages of buffered and spilled.
	written *roaring.Bitmap
	// holes has the pages of the newest commit that now read as zeros.
	holes *roaring.Bitmap
	// growth is the transaction's length minus that of the newest commit.
	growth int64
}

func newTransaction(committed *durableState, log *pagelog.Log, spilled *pagetable.Pinned) transaction {
	return transaction{
		committed: committed, log: log,
		buffered: map[uint32][]byte{}, spilled: spilled, written: roaring.New(), holes: roaring.New(),
	}
}

func (t *transaction) empty() bool { return t.growth == 0 && t.written.IsEmpty() && t.holes.IsEmpty() }

func (t *transaction) reset() {
	clear(t.buffered)
	t.spilled.Clear()
	t.holes.Clear()
	t.written.Clear()
	t.growth = 0
}

func (t *transaction) length() int64 { return t.committed.length + t.growth }

func (t *transaction) setLength(length int64) { t.growth = length - t.committed.length }

func (t *transaction) extendTo(length int64) { t.setLength(max(t.length(), length)) }

// writePages writes whole pages, at most a chunk of them.
func (t *transaction) writePages(p []byte, offset int64) error {
	first := uint32(pageset.At(offset))
	if len(p) < minDirectPages*graft.PageSize {
		for page := range slices.Chunk(p, graft.PageSize) {
			if err := t.buffer(first, slices.Clone(page)); err != nil {
				return err
			}
			offset += graft.PageSize
			t.extendTo(offset)
			first++
		}
		return nil
	}
	var runs extent.Runs
	err := t.log.Append(func(a *pagelog.Appender) {
		for i := 0; i < len(p); i += graft.PageSize {
			if page := p[i : i+graft.PageSize]; !pageset.IsZero(page) {
				runs = a.AddPage(runs, first+uint32(i/graft.PageSize), page)
			}
		}
	})
	if err != nil {
		return err
	}
	t.makeHoles(uint64(first), uint64(first)+uint64(len(p)/graft.PageSize))
	t.spilled.Put(runs...)
	for _, r := range runs {
		t.written.AddRange(r.Start(), r.End())
		t.holes.RemoveRange(r.Start(), r.End())
	}
	t.extendTo(offset + int64(len(p)))
	return nil
}

// buffer writes one page, and takes ownership of its memory.
func (t *transaction) buffer(index uint32, page []byte) error {
	if pageset.IsZero(page) {
		t.makeHoles(uint64(index), uint64(index)+1)
		return nil
	}
	if len(t.buffered) >= maxBufferedPages {
		if err := t.spill(); err != nil {
			return err
		}
	}
	t.buffered[index] = page
	t.spilled.Cut(uint64(index), uint64(index)+1)
	t.written.Add(index)
	t.holes.Remove(index)
	return nil
}

// spill moves the buffered pages to the log.
func (t *transaction) spill() error {
	if len(t.buffered) == 0 {
		return nil
	}
	var runs extent.Runs
	if err := t.log.Append(func(a *pagelog.Appender) { runs = t.addBuffered(a) }); err != nil {
		return err
	}
	t.spilled.Put(runs...)
	clear(t.buffered)
	return nil
}

func (t *transaction) addBuffered(a *pagelog.Appender) (runs extent.Runs) {
	for _, index := range slices.Sorted(maps.Keys(t.buffered)) {
		runs = a.AddPage(runs, index, t.buffered[index])
	}
	return runs
}

// makeHoles makes the pages in [first, end) read as zeros.
func (t *transaction) makeHoles(first, end uint64) {
	if t.written.IntersectsWithInterval(first, end) {
		maps.DeleteFunc(t.buffered, func(index uint32, _ []byte) bool { return first <= uint64(index) && uint64(index) < end })
		t.spilled.Cut(first, end)
		t.written.RemoveRange(first, end)
	}
	if t.committed.present.IntersectsWithInterval(first, end) {
		t.holes.Or(pageset.Within(t.committed.present, first, end))
	}
}

// addCommit adds the buffered pages to a write of the log, and returns the
// message that describes the whole transaction. The pages must be either all
// buffered or all spilled, so that the message's runs ascend.
func (t *transaction) addCommit(a *pagelog.Appender, note []byte) *localpb.Commit {
	return &localpb.Commit{
		Runs: t.addBuffered(a).AppendTo(t.spilled.Encode()), Holes: pageset.Encode(t.holes), Length: t.length(), Note: note,
	}
}

// dataPages returns the pages that are not holes. The caller must not change the set.
func (t *transaction) dataPages() *roaring.Bitmap {
	if t.empty() {
		return t.committed.present
	}
	data := roaring.AndNot(t.committed.present, t.holes)
	data.Or(t.written)
	return data
}

// countDataPages returns the size of dataPages, without building the set.
func (t *transaction) countDataPages() uint64 {
	pages := t.committed.present.GetCardinality()
	if !t.empty() {
		pages += t.written.GetCardinality() - t.holes.GetCardinality() - t.committed.present.AndCardinality(t.written)
	}
	return pages
}

// changedBytes returns about how much the transaction has changed.
func (t *transaction) changedBytes() int64 {
	return max(int64(t.written.GetCardinality()+t.holes.GetCardinality())*graft.PageSize, t.growth, -t.growth)
}

// nextData implements Volume.NextData.
func (t *transaction) nextData(offset int64) (int64, bool) {
	if offset >= t.length() {
		return 0, false
	}
	page := t.dataPages().NextValue(uint32(pageset.At(offset)))
	return max(offset, page*graft.PageSize), page >= 0
}

// nextHole implements Volume.NextHole.
func (t *transaction) nextHole(offset int64) (int64, bool) {
	length := t.length()
	if offset >= length {
		return 0, false
	}
	for page := range roaring.Unset(t.dataPages(), uint32(pageset.At(offset)), uint32(pageset.At(length-1))) {
		return max(offset, pageset.Index(page).Offset()), true
	}
	return length, true
}
