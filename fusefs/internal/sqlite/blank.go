package sqlite

import (
	"encoding/binary"
	"io"
)

// A blank frame has neither salt nor checksum. SQLite writes such frames once a
// transaction has rewritten one in place, and fills them in at the commit.
// Before 3.50.2 it misses some after a rollback to a savepoint. Connections
// read them all the same, as only recovery checks frames.
func isBlank(frame []byte) bool {
	return binary.BigEndian.Uint32(frame) != 0 && [16]byte(frame[8:]) == [16]byte{}
}

// StopsAtBlank reports whether the valid frames after c end at a blank one.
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

// Mend gives the frames from c up to the limit the salt and the checksums that
// continue c. They must have been published, so that SQLite is done with them.
// It stops at a frame that is neither blank nor of this pass.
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
