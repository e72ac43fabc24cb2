package tracker

import (
	"errors"
	"io"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// An overlay is the database file while a WAL is followed: the commit at which
// the WAL began, and what checkpoints have written since. The volume itself
// runs ahead, which older readers must not see.
type overlay struct {
	view    View
	written File

	mu     sync.Mutex       // guards the rest
	slots  map[uint32]int64 // where in written the pages lie
	end    int64            // of those slots
	length int64
	intact int64 // how much of view no truncation has cut
}

func newOverlay(view View, written File) *overlay {
	return &overlay{view: view, written: written, slots: map[uint32]int64{}, length: view.Length(), intact: view.Length()}
}

func (o *overlay) size() int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.length
}

func (o *overlay) resize(length int64) {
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
	o.intact = min(o.intact, length)
}

// differing returns at least the pages that are not as in the volume.
func (o *overlay) differing() *roaring.Bitmap {
	pages := o.view.Changed()
	o.mu.Lock()
	defer o.mu.Unlock()
	for page := range o.slots {
		pages.Add(page)
	}
	return pages
}

func (o *overlay) ReadAt(p []byte, offset int64) (int, error) {
	total := int(max(0, min(int64(len(p)), o.size()-offset)))
	for done := 0; done < total; {
		at := offset + int64(done)
		o.mu.Lock()
		slot, written := o.slots[uint32(pageset.At(at))]
		intact := o.intact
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
			kept := max(0, min(int64(size), intact-at))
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

// WriteAt is called by one goroutine at a time.
func (o *overlay) WriteAt(p []byte, offset int64) (n int, err error) {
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
			slot = o.end
			o.end += graft.PageSize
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

// copyPages writes those 4 KiB pages of from, as far as it has them, to another file.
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

// revert makes the volume's open transaction equal to from, in those pages and in length.
func revert(volume Volume, from io.ReaderAt, length int64, pages *roaring.Bitmap) error {
	err := volume.Truncate(length)
	if err == nil {
		err = copyPages(volume, from, pages)
	}
	if err != nil {
		volume.Rollback()
	}
	return err
}
