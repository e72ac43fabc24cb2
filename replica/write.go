package replica

import (
	"errors"
	"fmt"
	"sync"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/extent"
	"graft/replica/internal/record"
)

// WriteAt writes into the open transaction. It waits for the network only if it
// writes part of a page that this client lacks.
func (v *Volume) WriteAt(p []byte, offset int64) (int, error) { return v.writer.writeAt(p, offset) }

// Punch makes a range read as zeros. It does not change the length.
func (v *Volume) Punch(offset, length int64) error { return v.writer.punch(offset, length) }

// Truncate sets the length. A part that is cut off reads as zeros if the volume grows again.
func (v *Volume) Truncate(length int64) error { return v.writer.truncate(length) }

// A writer changes the open transaction and commits it.
type writer struct {
	local         *localState
	reader        *reader
	space         *diskspace.Monitor
	reclaimWanted signal

	// mu is held while the open transaction or the content of the newest commit
	// changes. Unlike localState.mu it may be held during a fetch, which makes
	// the read, modify and write of a partial page atomic.
	mu sync.Mutex
}

var errPrepared = errors.New("a prepared commit waits for its decision")

var zeroPage [graft.PageSize]byte

func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return fmt.Errorf("%w: a negative offset or length", graft.ErrInvalid)
	case length > graft.MaxLength-offset:
		return fmt.Errorf("%w: a volume holds at most 16 TiB", graft.ErrTooLarge)
	}
	return nil
}

// withLock calls f while nothing else can write or commit.
func (w *writer) withLock(f func() error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return f()
}

// modify calls change with mu held, if the range is valid and the volume takes writes.
func (w *writer) modify(offset, length int64, change func() error) error {
	if err := checkRange(offset, length); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.local.mu.Lock()
	err := w.local.log.Err()
	if err == nil && w.local.prepared != nil {
		err = errPrepared
	}
	w.local.mu.Unlock()
	if err != nil {
		return err
	}
	return change()
}

func (w *writer) writeAt(p []byte, offset int64) (n int, err error) {
	err = w.modify(offset, int64(len(p)), func() error {
		if err := w.space.Take(int64(len(p))); err != nil {
			w.reclaimWanted.raise()
			return err
		}
		for n < len(p) {
			at := offset + int64(n)
			size := min(len(p)-n, graft.PageSize-int(at%graft.PageSize))
			var err error
			if size == graft.PageSize {
				size = min((len(p)-n)/graft.PageSize, extent.ChunkPages) * graft.PageSize
				err = w.writePagesLocked(p[n:n+size], at)
			} else {
				err = w.writePartialPageLocked(p[n:n+size], at)
			}
			if err != nil {
				return err
			}
			n += size
		}
		return nil
	})
	return n, err
}

func (w *writer) writePagesLocked(p []byte, offset int64) error {
	w.local.mu.Lock()
	defer w.local.mu.Unlock()
	return w.local.txn.writePages(p, offset)
}

func (w *writer) writePartialPageLocked(p []byte, offset int64) error {
	index := uint32(pageset.At(offset))
	page := make([]byte, graft.PageSize)
	if err := w.reader.readPages(w.local.locateOpenLocked, index, page); err != nil {
		return err
	}
	copy(page[offset%graft.PageSize:], p)
	w.local.mu.Lock()
	defer w.local.mu.Unlock()
	if err := w.local.txn.buffer(index, page); err != nil {
		return err
	}
	w.local.txn.extendTo(offset + int64(len(p)))
	return nil
}

func (w *writer) punch(offset, length int64) error {
	return w.modify(offset, length, func() error {
		if end := min(offset+length, w.local.openLength()); offset < end {
			return w.zeroLocked(offset, end)
		}
		return nil
	})
}

func (w *writer) truncate(length int64) error {
	return w.modify(0, length, func() error {
		if old := w.local.openLength(); length < old {
			if err := w.zeroLocked(length, old); err != nil {
				return err
			}
		}
		w.local.mu.Lock()
		defer w.local.mu.Unlock()
		w.local.txn.setLength(length)
		return nil
	})
}

// zeroLocked clears the bytes in [offset, end), which lie within the length. It
// starts with the partial pages at the edges, because only those can fail.
func (w *writer) zeroLocked(offset, end int64) error {
	firstWhole := pageset.Count(offset)
	endWhole := uint64(end / graft.PageSize)
	if end == w.local.openLength() {
		endWhole = pageset.Count(end)
	}
	headEnd := min(end, int64(firstWhole)*graft.PageSize)
	tailStart := max(headEnd, int64(endWhole)*graft.PageSize)
	for _, edge := range [...]struct{ start, end int64 }{{offset, headEnd}, {tailStart, end}} {
		if edge.start >= edge.end {
			continue
		}
		if err := w.space.Take(record.PageSize); err != nil {
			return err
		}
		if err := w.writePartialPageLocked(zeroPage[:edge.end-edge.start], edge.start); err != nil {
			return err
		}
	}
	w.local.mu.Lock()
	defer w.local.mu.Unlock()
	if firstWhole < endWhole {
		w.local.txn.makeHoles(firstWhole, endWhole)
	}
	return nil
}
