package sqlite

import (
	"encoding/binary"
	"io"
)

// isBlank reports whether a frame has neither salt nor checksum. SQLite writes such frames
// once a transaction has overwritten one of its own frames, and fills them in at the
// commit. Before version 3.50.2, it misses some of them after a rollback to a savepoint.
// Connections still read those frames, because only recovery verifies checksums.
func isBlank(frame []byte) bool {
	return binary.BigEndian.Uint32(frame) != 0 && [16]byte(frame[8:]) == [16]byte{}
}

// StopsAtBlank reports whether the first invalid frame after c is blank.
func (w *WAL) StopsAtBlank(c Cursor) (bool, error) {
	for {
		if _, ok, err := w.next(&c); err != nil {
			return false, err
		} else if !ok {
			b, err := w.frameAt(c.Frames)
			return b != nil && isBlank(b), err
		}
	}
}

// RepairChecksums writes the correct salt and checksums into the frames from c up to the
// limit. The frames must be published, so that SQLite no longer writes them. It stops at a
// frame that is not blank and belongs to another generation.
func (w *WAL) RepairChecksums(file io.WriterAt, c Cursor, limit uint32) error {
	defer func() { w.window = w.window[:0] }()
	for ; c.Frames < limit; c.Frames++ {
		b, err := w.frameAt(c.Frames)
		if b == nil || Salt(b[8:]) != c.Salt && !isBlank(b) {
			return err
		}
		c.Checksum = c.Checksum.add(b[:8], w.bigEndian).add(b[frameHeaderSize:], w.bigEndian)
		copy(b[8:], c.Salt[:])
		binary.BigEndian.PutUint32(b[16:], c.Checksum[0])
		binary.BigEndian.PutUint32(b[20:], c.Checksum[1])
		if _, err := file.WriteAt(b[8:frameHeaderSize], w.frameOffset(c.Frames)+8); err != nil {
			return err
		}
	}
	return nil
}
