package sqlite

import (
	"crypto/rand"
	"encoding/binary"
)

// The wal-index is stored in the -shm file, in the machine's byte order. It starts with
// two copies of its header, followed by the state of WAL checkpoints and readers.
const (
	// IndexHeaderSize is the size of one copy of the header.
	IndexHeaderSize = 48

	indexChangeAt   = 8
	indexInitAt     = 12
	indexFramesAt   = 16
	indexFrameSumAt = 24
	indexSaltAt     = 32
	indexSumAt      = 40

	readMarksAt = 2*IndexHeaderSize + 4
	readMarks   = 5
	indexSize   = 136
)

var bigEndianMachine = binary.NativeEndian.Uint16([]byte{0, 1}) == 1

// ParseIndex returns the end of the last published transaction, which is the last one that
// connections can see. If the header is not valid, the next connection rebuilds the
// wal-index from the WAL.
func ParseIndex(b []byte) (published Cursor, valid bool) {
	if len(b) < IndexHeaderSize || b[indexInitAt] == 0 ||
		(Checksum{}).add(b[:indexSumAt], bigEndianMachine) != readChecksum(b[indexSumAt:], binary.NativeEndian) {
		return Cursor{}, false
	}
	return Cursor{
		Salt:     Salt(b[indexSaltAt:]),
		Frames:   binary.NativeEndian.Uint32(b[indexFramesAt:]),
		Checksum: readChecksum(b[indexFrameSumAt:], binary.NativeEndian),
	}, true
}

// emptyIndex returns the start of a wal-index for an empty WAL. Its header
// differs from every earlier one, so each connection drops its cache.
func emptyIndex(old []byte) []byte {
	b := make([]byte, indexSize)
	order := binary.NativeEndian
	order.PutUint32(b, walVersion)
	order.PutUint32(b[indexChangeAt:], order.Uint32(old[indexChangeAt:])+1)
	b[indexInitAt] = 1
	_, _ = rand.Read(b[indexSaltAt:indexSumAt]) // never fails
	sum := Checksum{}.add(b[:indexSumAt], bigEndianMachine)
	order.PutUint32(b[indexSumAt:], sum[0])
	order.PutUint32(b[indexSumAt+4:], sum[1])
	copy(b[IndexHeaderSize:], b[:IndexHeaderSize])
	for mark := 2; mark < readMarks; mark++ {
		order.PutUint32(b[readMarksAt+4*mark:], AllFrames) // not in use
	}
	return b
}
