package sqlite

import (
	"bytes"
	"encoding/binary"
)

// FrameHas reports whether a frame holds the given page content. Frames are counted from
// zero.
func (w *WAL) FrameHas(frame uint32, page []byte) (bool, error) {
	b, err := w.frameAt(frame)
	return b != nil && bytes.Equal(b[frameHeaderSize:], page), err
}

// EndOfTransactionWith searches the frames after c for one that gives the page this
// content. It returns the number of frames from the start of the WAL to the end of that
// frame's transaction. It does not verify checksums.
func (w *WAL) EndOfTransactionWith(c Cursor, page uint32, content []byte) (uint32, bool, error) {
	found := false
	for frames := c.Frames; ; frames++ {
		b, err := w.frameAt(frames)
		if b == nil || Salt(b[8:]) != c.Salt && !isBlank(b) {
			return 0, false, err
		}
		found = found || binary.BigEndian.Uint32(b) == page && bytes.Equal(b[frameHeaderSize:], content)
		if found && binary.BigEndian.Uint32(b[4:]) != 0 {
			return frames + 1, true, nil
		}
	}
}

// Reaches reports whether the cursor is a position among the WAL's valid frames.
func (w *WAL) Reaches(to Cursor) (bool, error) {
	if to.Frames == 0 {
		return to.Salt == w.Start.Salt, nil
	}
	c := w.Start
	for c.Frames < to.Frames {
		if _, ok, err := w.next(&c); !ok {
			return false, err
		}
	}
	return c == to, nil
}

// IsPadding reports whether the transaction is only a copy of the commit frame before it.
// Unless powersafe overwrite is on, SQLite fills the rest of a sector with such copies
// before it syncs.
func (w *WAL) IsPadding(t Transaction) (bool, error) {
	if t.Start.Frames == 0 || t.End.Frames != t.Start.Frames+1 {
		return false, nil
	}
	pair := make([]byte, 2*w.frameSize())
	if ok, err := readFull(w.file, pair, w.frameOffset(t.Start.Frames-1)); !ok {
		return false, err
	}
	first := pair[:w.frameSize()]
	second := pair[w.frameSize():]
	return bytes.Equal(first[:8], second[:8]) && bytes.Equal(first[frameHeaderSize:], second[frameHeaderSize:]), nil
}
