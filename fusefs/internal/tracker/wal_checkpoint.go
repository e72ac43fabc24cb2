package tracker

import (
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
)

// A checkpoint is known by its content: it writes a page as a committed frame
// has it. The volume has those pages already, so its writes are never committed.

// pageOf returns the page that the change writes, if it writes just one.
func (f *follower) pageOf(c change) (uint32, bool) {
	ok := c.kind == writeChange && int64(len(c.data)) == f.pageSize && c.offset%f.pageSize == 0
	return uint32(c.offset / f.pageSize), ok
}

// isNewest reports whether the change copies the newest version of a page.
func (f *follower) isNewest(c change) bool {
	page, ok := f.pageOf(c)
	if !ok || !f.behind.Contains(page) || !c.isIn(f.volume) {
		return false
	}
	f.behind.Remove(page)
	return true
}

// isCheckpoint reports whether the change is one that a checkpoint makes. A look
// must have come just before.
func (f *follower) isCheckpoint(c change, readIndex indexReader) (bool, error) {
	switch {
	case c.kind == truncateChange:
		// It may make room first, and it ends by setting the length.
		return c.offset > 0 && c.offset >= f.shortest, nil
	case c.makesRoom() && c.offset >= f.overlay.size():
		return true, nil // so SQLite makes room where it lacks fallocate
	case f.isNewest(c):
		return true, nil
	}
	page, ok := f.pageOf(c)
	if !ok {
		return false, nil
	}
	f.behind.Add(page)
	// A writer may have committed the page again since the checkpoint began.
	for frame, p := range slices.Backward(f.pages[:f.cursor.Frames]) {
		if p != page {
			continue
		}
		if same, err := f.reader.FrameHas(uint32(frame), c.data); same || err != nil {
			return same, err
		}
	}
	return f.takeCopied(page, c.data, readIndex)
}

// takeCopied looks for the page among the frames after the cursor. SQLite copies
// only what is committed, so finding it is evidence for that transaction, where
// neither checksums nor a wal-index give any.
func (f *follower) takeCopied(page uint32, data []byte, readIndex indexReader) (bool, error) {
	end, found, err := f.reader.EndOfTransactionWith(f.cursor, page+1, data)
	if !found {
		return false, err
	}
	x, err := readIndex(publishedOnly)
	if err != nil {
		return false, err
	}
	x.published = sqlite.Cursor{Salt: f.cursor.Salt, Frames: end}
	return true, f.takeAll(publishedOnly, x)
}

// checkpointed reports whether the overlay has every page as the volume has it.
func (f *follower) checkpointed() (bool, error) {
	length := f.volume.Length()
	if f.overlay.size() < length && f.cursor.Frames > 0 {
		return false, nil
	}
	same := comparer(f.overlay, f.volume, f.pageSize)
	for page := range roaring.Values(&f.behind) {
		offset := int64(page) * f.pageSize
		if offset >= length {
			break
		}
		if equal, err := same(offset); !equal {
			return false, err
		}
	}
	return true, nil
}
