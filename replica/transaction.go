package replica

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/record"
)

// bufferedPages is how many pages a transaction keeps in memory, so that small
// writes to one page do not each cost a record. More spill to the log.
const bufferedPages = 256

// directPages is the size from which a write goes straight to the log.
const directPages = 16

// A transaction is what was written since the last commit. A page is in at
// most one of buffered, spilled and holes.
type transaction struct {
	buffered map[uint32][]byte
	spilled  pageMap
	// holes has the pages of the last commit that now read as zeros.
	holes *roaring.Bitmap
	// written has the pages of buffered and spilled.
	written *roaring.Bitmap
	// grown is the length less that of the last commit.
	grown int64
}

func newTransaction(files *fileSet) transaction {
	return transaction{buffered: map[uint32][]byte{}, spilled: pageMap{files: files}, holes: roaring.New(), written: roaring.New()}
}

func (t *transaction) empty() bool { return t.grown == 0 && t.written.IsEmpty() && t.holes.IsEmpty() }

func (t *transaction) reset() {
	clear(t.buffered)
	t.spilled.reset()
	t.holes.Clear()
	t.written.Clear()
	t.grown = 0
}

var errPrepared = errors.New("a prepared commit waits for its verdict")

func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return fmt.Errorf("%w: a negative offset or length", graft.ErrInvalid)
	case length > graft.MaxLength-offset:
		return fmt.Errorf("%w: a volume holds at most 16 TiB", graft.ErrTooLarge)
	}
	return nil
}

// change runs a step that alters the transaction.
func (v *Volume) change(offset, length int64, step func() error) error {
	if err := checkRange(offset, length); err != nil {
		return err
	}
	v.writeMu.Lock()
	defer v.writeMu.Unlock()
	v.mu.Lock()
	err := v.failed
	if err == nil && v.prepared != nil {
		err = errPrepared
	}
	v.mu.Unlock()
	if err != nil {
		return err
	}
	return step()
}

// WriteAt writes into the open transaction. It waits for the network only to
// write a part of a page that this client lacks.
func (v *Volume) WriteAt(p []byte, offset int64) (n int, err error) {
	err = v.change(offset, int64(len(p)), func() error {
		if err := v.store.space.take(int64(len(p))); err != nil {
			v.store.work.raise()
			return err
		}
		for n < len(p) {
			at := offset + int64(n)
			size, write := min(len(p)-n, graft.PageSize-int(at%graft.PageSize)), v.writePart
			if size == graft.PageSize {
				size, write = min((len(p)-n)/graft.PageSize, chunkPages)*graft.PageSize, v.writePages
			}
			if err := write(p[n:n+size], at); err != nil {
				return err
			}
			n += size
		}
		return nil
	})
	return n, err
}

func (v *Volume) writePart(p []byte, offset int64) error {
	index := uint32(pageset.At(offset))
	page := make([]byte, graft.PageSize)
	if err := v.readPages(v.locateOpenLocked, index, page); err != nil {
		return err
	}
	copy(page[offset%graft.PageSize:], p)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.bufferLocked(index, page); err != nil {
		return err
	}
	v.reachLocked(offset + int64(len(p)))
	return nil
}

func (v *Volume) writePages(p []byte, offset int64) error {
	first := uint32(pageset.At(offset))
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(p) < directPages*graft.PageSize {
		for page := range slices.Chunk(p, graft.PageSize) {
			if err := v.bufferLocked(first, slices.Clone(page)); err != nil {
				return err
			}
			offset += graft.PageSize
			v.reachLocked(offset)
			first++
		}
		return nil
	}
	if err := v.beginLocked(); err != nil {
		return err
	}
	var rs runs
	for i := 0; i < len(p); i += graft.PageSize {
		if page := p[i : i+graft.PageSize]; !pageset.IsZero(page) {
			rs = v.log.addPage(rs, first+uint32(i/graft.PageSize), page)
		}
	}
	if err := v.flushLocked(); err != nil {
		return err
	}
	v.dropLocked(uint64(first), uint64(first)+uint64(len(p)/graft.PageSize))
	for _, r := range rs {
		v.txn.spilled.put(r)
		v.txn.written.AddRange(uint64(r.first), r.end())
		v.txn.holes.RemoveRange(uint64(r.first), r.end())
	}
	v.reachLocked(offset + int64(len(p)))
	return nil
}

// reachLocked makes the transaction's length at least end.
func (v *Volume) reachLocked(end int64) { v.txn.grown = max(v.txn.grown, end-v.length) }

// bufferLocked takes over the page's memory.
func (v *Volume) bufferLocked(index uint32, page []byte) error {
	if pageset.IsZero(page) {
		v.dropLocked(uint64(index), uint64(index)+1)
		return nil
	}
	if len(v.txn.buffered) >= bufferedPages {
		if err := v.spillLocked(); err != nil {
			return err
		}
	}
	v.txn.buffered[index] = page
	v.txn.spilled.cut(uint64(index), uint64(index)+1)
	v.txn.written.Add(index)
	v.txn.holes.Remove(index)
	return nil
}

func (v *Volume) spillLocked() error {
	if len(v.txn.buffered) == 0 {
		return nil
	}
	if err := v.beginLocked(); err != nil {
		return err
	}
	rs := v.addBufferedLocked()
	if err := v.flushLocked(); err != nil {
		return err
	}
	for _, r := range rs {
		v.txn.spilled.put(r)
	}
	clear(v.txn.buffered)
	return nil
}

func (v *Volume) addBufferedLocked() (rs runs) {
	for _, index := range slices.Sorted(maps.Keys(v.txn.buffered)) {
		rs = v.log.addPage(rs, index, v.txn.buffered[index])
	}
	return rs
}

// dropLocked makes holes of the pages from first up to end.
func (v *Volume) dropLocked(first, end uint64) {
	t := &v.txn
	if t.written.IntersectsWithInterval(first, end) {
		maps.DeleteFunc(t.buffered, func(index uint32, _ []byte) bool { return first <= uint64(index) && uint64(index) < end })
		t.spilled.cut(first, end)
		t.written.RemoveRange(first, end)
	}
	if v.present.IntersectsWithInterval(first, end) {
		t.holes.Or(pageset.Within(v.present, first, end))
	}
}

// zero clears a range that lies within the length. Pages at its edges come
// first, as only they can fail.
func (v *Volume) zero(offset, end int64) error {
	length := v.Length()
	first, last := pageset.Count(offset), uint64(end/graft.PageSize)
	if end == length {
		last = pageset.Count(end)
	}
	headEnd := min(end, int64(first)*graft.PageSize)
	for _, edge := range [][2]int64{{offset, headEnd}, {max(headEnd, int64(last)*graft.PageSize), end}} {
		if edge[0] < edge[1] {
			if err := v.store.space.take(record.PageSize); err != nil {
				return err
			}
			if err := v.writePart(zeros[:edge[1]-edge[0]], edge[0]); err != nil {
				return err
			}
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if first < last {
		v.dropLocked(first, last)
	}
	return nil
}

// Punch makes a range read as zeros, and keeps the length.
func (v *Volume) Punch(offset, length int64) error {
	return v.change(offset, length, func() error {
		if end := min(offset+length, v.Length()); offset < end {
			return v.zero(offset, end)
		}
		return nil
	})
}

// Truncate sets the length. What is cut off reads as zeros if it is regained.
func (v *Volume) Truncate(length int64) error {
	return v.change(0, length, func() error {
		if old := v.Length(); length < old {
			if err := v.zero(length, old); err != nil {
				return err
			}
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.txn.grown = length - v.length
		return nil
	})
}
