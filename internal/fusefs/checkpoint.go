//go:build linux

package fusefs

import (
	"bytes"
	"errors"
	"io"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// isCheckpointLocked looks before a write to the database, and reports whether
// that write copies pages from the WAL.
func (m *Mount) isCheckpointLocked(offset, length int64) (bool, error) {
	w := &m.wal
	vetted := m.scratchInUse(shmKind) || w.vetted == w.cursor
	if w.shown != nil && vetted && m.scratchInUse(walKind) {
		// A checkpoint makes many writes, and most need no more than this.
		valid, err := w.reader.Reopen(m.scratch[walKind])
		if err != nil {
			return false, err
		}
		if valid && w.reader.Start == w.start && w.covers(offset, length) {
			return true, nil
		}
	}
	if err := m.lookLocked(glance); err != nil {
		return false, err
	}
	if w.shown == nil || !m.scratchInUse(walKind) {
		return false, nil
	}
	// With no wal-index, nothing tells whether blank frames were committed. Only
	// the checkpoint's own writes can bring them into the volume.
	if !m.scratchInUse(shmKind) {
		if blank, err := w.reader.StopsAtBlank(w.cursor); blank || err != nil {
			return false, err
		}
		w.vetted = w.cursor
	}
	return w.covers(offset, length), nil
}

// covers reports whether the range lies in pages that the WAL has frames for.
func (w *walState) covers(offset, length int64) bool {
	first, end := uint64(pageset.At(offset)), pageset.Count(offset+length)
	return w.framed.CardinalityInRange(first, end) == end-first
}

// frameWriter replays frames into the volume, and notes their pages.
type frameWriter struct{ *Mount }

func (f frameWriter) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.volume.WriteAt(p, offset)
	if err == nil {
		f.wal.framed.AddRange(uint64(pageset.At(offset)), pageset.Count(offset+int64(n)))
	}
	return n, err
}

// parkWALLocked is called before something other than SQLite changes the
// database. As on any disk, the change lands on the file as it was shown, and
// the WAL counts again only once a connection uses it.
func (m *Mount) parkWALLocked(keepShown bool) error {
	w := &m.wal
	if w.shown == nil {
		return nil
	}
	if err := m.settleLocked(w.undo != nil); err != nil {
		return err
	}
	if keepShown {
		if err := m.revertLocked(w.shown, w.shown.size(), w.shown.differing()); err != nil {
			m.volume.Rollback()
			return err
		}
	}
	m.showLocked(nil)
	w.parked, w.refused, w.closed = true, false, false
	return nil
}

// revertLocked makes the open transaction equal to from, in the pages given
// and in length.
func (m *Mount) revertLocked(from io.ReaderAt, length int64, pages *roaring.Bitmap) error {
	if err := m.volume.Truncate(length); err != nil {
		return err
	}
	buf := make([]byte, graft.PageSize)
	for page := range roaring.Values(pages) {
		data, err := readPage(from, page, buf)
		if err == nil {
			_, err = m.volume.WriteAt(data, pageset.Index(page).Offset())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// differences returns those of the pages in which a and b differ.
func differences(a, b io.ReaderAt, pages *roaring.Bitmap) (*roaring.Bitmap, error) {
	differing := roaring.New()
	bufA, bufB := make([]byte, graft.PageSize), make([]byte, graft.PageSize)
	for page := range roaring.Values(pages) {
		inA, errA := readPage(a, page, bufA)
		inB, errB := readPage(b, page, bufB)
		if err := errors.Join(errA, errB); err != nil {
			return nil, err
		}
		if !bytes.Equal(inA, inB) {
			differing.Add(page)
		}
	}
	return differing, nil
}

func readPage(r io.ReaderAt, page uint32, buf []byte) ([]byte, error) {
	n, err := r.ReadAt(buf, pageset.Index(page).Offset())
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}
