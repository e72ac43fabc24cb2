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
