package sqlite

import (
	"bytes"
	"encoding/binary"
)

// FrameHas reports whether the frame after that many has this content.
func (w *WAL) FrameHas(frames uint32, page []byte) (bool, error) {
	b, err := w.frameAt(frames)
	return b != nil && bytes.Equal(b[frameHeaderSize:], page), err
}

// EndOfTransactionWith looks after c for a frame that gives the page this
// content, and returns how many frames there are up to the end of its
// transaction. It asks for no checksums.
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

// Reaches reports whether the WAL's valid frames lead to the cursor.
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

// IsPadding reports whether the transaction is only a copy of the commit frame
// before it. SQLite fills a sector with those, unless writes are known to be powersafe.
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
