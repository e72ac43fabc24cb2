package tracker

import (
	"errors"
	"io"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// A walOverlay is the database file that programs see in walMode. It consists of the
// commit at which the WAL's generation began, plus the pages that WAL checkpoints have
// written since. Programs cannot read the volume itself, because it already has the WAL's
// transactions, and readers of an older snapshot must not see those.
type walOverlay struct {
	view    View
	written File

	mu         sync.Mutex       // guards the fields below; never held during I/O
	slots      map[uint32]int64 // for each page, its offset in written
	slotsEnd   int64            // the offset of the next new slot
	length     int64
	viewLength int64 // how many bytes of view remain after truncations
}

func newWALOverlay(view View, written File) *walOverlay {
	return &walOverlay{view: view, written: written, slots: map[uint32]int64{}, length: view.Length(), viewLength: view.Length()}
}

func (o *walOverlay) size() int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.length
}

func (o *walOverlay) resize(length int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if length < o.length {
		for page := range o.slots {
			if pageset.Index(page).Offset() >= length {
				delete(o.slots, page)
			}
		}
	}
	o.length = length
	o.viewLength = min(o.viewLength, length)
}

// differingPages returns a superset of the pages in which the overlay differs from the
// volume.
func (o *walOverlay) differingPages() *roaring.Bitmap {
	pages := o.view.Changed()
	o.mu.Lock()
	defer o.mu.Unlock()
	for page := range o.slots {
		pages.Add(page)
	}
	return pages
}

func (o *walOverlay) ReadAt(p []byte, offset int64) (int, error) {
	total := int(max(0, min(int64(len(p)), o.size()-offset)))
	for done := 0; done < total; {
		at := offset + int64(done)
		o.mu.Lock()
		slot, written := o.slots[uint32(pageset.At(at))]
		viewLength := o.viewLength
		size := min(total-done, graft.PageSize-int(at%graft.PageSize))
		for !written && done+size < total {
			if _, written := o.slots[uint32(pageset.At(at+int64(size)))]; written {
				break
			}
			size = min(total-done, size+graft.PageSize)
		}
		o.mu.Unlock()

		piece := p[done : done+size]
		var err error
		if written {
			_, err = o.written.ReadAt(piece, slot+at%graft.PageSize)
		} else {
			kept := max(0, min(int64(size), viewLength-at))
			clear(piece[kept:])
			_, err = o.view.ReadAt(piece[:kept], at)
		}
		if err != nil {
			return 0, err
		}
		done += size
	}
	if total < len(p) {
		return total, io.EOF
	}
	return total, nil
}

// WriteAt may run concurrently with reads, but not with another WriteAt.
func (o *walOverlay) WriteAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := offset + int64(n)
		index := pageset.At(at)
		piece := p[n:min(len(p), n+graft.PageSize-int(at%graft.PageSize))]
		page := piece
		if len(piece) < graft.PageSize {
			page = make([]byte, graft.PageSize)
			if _, err := o.ReadAt(page, index.Offset()); err != nil && !errors.Is(err, io.EOF) {
				return n, err
			}
			copy(page[at%graft.PageSize:], piece)
		}
		o.mu.Lock()
		slot, ok := o.slots[uint32(index)]
		if !ok {
			slot = o.slotsEnd
			o.slotsEnd += graft.PageSize
		}
		o.mu.Unlock()
		if _, err := o.written.WriteAt(page, slot); err != nil {
			return n, err
		}
		n += len(piece)
		o.mu.Lock()
		o.slots[uint32(index)] = slot
		o.length = max(o.length, offset+int64(n))
		o.mu.Unlock()
	}
	return n, nil
}

// copyPages copies the given 4 KiB pages, up to the end of from.
func copyPages(to io.WriterAt, from io.ReaderAt, pages *roaring.Bitmap) error {
	buf := make([]byte, graft.PageSize)
	for page := range roaring.Values(pages) {
		offset := pageset.Index(page).Offset()
		data, err := readUpTo(from, buf, offset)
		if err != nil {
			return err
		}
		if _, err := to.WriteAt(data, offset); err != nil {
			return err
		}
	}
	return nil
}

// stageContent gives the volume's open transaction the given length, and copies the given
// pages into it. After an error the open transaction is empty.
func stageContent(volume Volume, from io.ReaderAt, length int64, pages *roaring.Bitmap) error {
	err := volume.Truncate(length)
	if err == nil {
		err = copyPages(volume, from, pages)
	}
	if err != nil {
		volume.Rollback()
	}
	return err
}
