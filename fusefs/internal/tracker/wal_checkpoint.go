package tracker

import (
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
)

// The tracker recognizes a WAL checkpoint by its content: each write has the same bytes as
// a committed frame of that page. The volume already has those pages, so the writes go to
// the overlay and are never committed.

// pageOf returns the database page that the change writes, if it writes exactly one.
func (w *walCommitter) pageOf(c change) (uint32, bool) {
	ok := c.kind == writeChange && int64(len(c.data)) == w.pageSize && c.offset%w.pageSize == 0
	return uint32(c.offset / w.pageSize), ok
}

// matchNewestPage reports whether the change copies the newest version of a page. If so,
// it records the page as copied.
func (w *walCommitter) matchNewestPage(c change) bool {
	page, ok := w.pageOf(c)
	if !ok || !w.uncopied.Contains(page) || !c.matches(w.volume) {
		return false
	}
	w.uncopied.Remove(page)
	return true
}

// matchWALCheckpoint reports whether the change is part of a WAL checkpoint, and updates
// the set of uncopied pages. A scan must have run just before.
func (w *walCommitter) matchWALCheckpoint(c change, readIndex indexReader) (bool, error) {
	switch {
	case c.kind == truncateChange:
		// A WAL checkpoint may start by growing the file, and it ends by setting the
		// length.
		return c.offset > 0 && c.offset >= w.minLength, nil
	case c.writesSingleZero() && c.offset >= w.overlay.size():
		return true, nil // SQLite is preallocating space
	case w.matchNewestPage(c):
		return true, nil
	}
	page, ok := w.pageOf(c)
	if !ok {
		return false, nil
	}
	w.uncopied.Add(page)
	// The write may match an older frame, if a writer has committed the page again since
	// the WAL checkpoint began.
	for frame, p := range slices.Backward(w.framePages[:w.cursor.Frames]) {
		if p != page {
			continue
		}
		if same, err := w.reader.FrameHas(uint32(frame), c.data); same || err != nil {
			return same, err
		}
	}
	return w.commitIfCopied(page, c.data, readIndex)
}

// commitIfCopied searches the frames after the cursor for one that matches the write.
// SQLite copies only committed frames, so a match proves that the frame's transaction was
// committed, even if it has no checksums and there is no wal-index. The transactions up to
// the match are then committed.
func (w *walCommitter) commitIfCopied(page uint32, data []byte, readIndex indexReader) (bool, error) {
	end, found, err := w.reader.EndOfTransactionWith(w.cursor, page+1, data)
	if !found {
		return false, err
	}
	index, err := readIndex(publishedOnly)
	if err != nil {
		return false, err
	}
	index.published = sqlite.Cursor{Salt: w.cursor.Salt, Frames: end}
	return true, w.commitAll(publishedOnly, index)
}

// fullyCopied reports whether WAL checkpoints have copied every committed frame, so that
// the overlay has the same pages as the volume.
func (w *walCommitter) fullyCopied() (bool, error) {
	length := w.volume.Length()
	if w.overlay.size() < length && w.cursor.Frames > 0 {
		return false, nil
	}
	same := comparer(w.overlay, w.volume, w.pageSize)
	for page := range roaring.Values(&w.uncopied) {
		offset := int64(page) * w.pageSize
		if offset >= length {
			break
		}
		if equal, err := same(offset); !equal {
			return false, err
		}
	}
	return true, nil
}
