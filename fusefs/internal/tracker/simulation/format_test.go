package simulation

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
)

// The oracle reads SQLite's formats with code of its own, so that it shares no
// mistake with the tracker.
const (
	headerSize      = 100
	walHeaderSize   = 32
	frameHeaderSize = 24
	indexHeaderSize = 48
)

// maskedFields are the ranges of the header that a pull may show other than they are stored.
var maskedFields = [][2]int{{18, 20}, {24, 28}, {40, 44}, {92, 96}}

func pageSizeOf(database []byte) int {
	if size := int(binary.BigEndian.Uint16(database[16:])); size != 1 {
		return size
	}
	return 65536
}

// meaningful returns the database without what follows its last page, and with
// zeros for its free pages, which no journal restores.
func meaningful(database []byte) []byte {
	if len(database) < headerSize || pageSizeOf(database) < 512 {
		return slices.Clone(database)
	}
	size := pageSizeOf(database)
	kept := slices.Clone(database[:min(len(database), size*int(binary.BigEndian.Uint32(database[28:])))])
	for _, leaf := range freeLeaves(kept) {
		clear(kept[(leaf-1)*size : leaf*size])
	}
	return kept
}

// freeLeaves ends where the list makes no sense, as it may in a torn database.
func freeLeaves(database []byte) (leaves []int) {
	if len(database) < headerSize || pageSizeOf(database) < 512 {
		return nil
	}
	size := pageSizeOf(database)
	pages := len(database) / size
	number := func(at int) int { return int(binary.BigEndian.Uint32(database[at:])) }
	trunk := number(32)
	for range pages {
		if trunk < 2 || trunk > pages {
			break
		}
		at := (trunk - 1) * size
		for i := range min(number(at+4), size/4-2) {
			if leaf := number(at + 8 + 4*i); 1 < leaf && leaf <= pages {
				leaves = append(leaves, leaf)
			}
		}
		trunk = number(at)
	}
	return leaves
}

// A fingerprint stands for all the meaningful bytes of a database.
type fingerprint uint64

var fingerprintSeed = maphash.MakeSeed()

func (w *world) fingerprint(database []byte) fingerprint {
	kept := meaningful(database)
	if w.pulls && len(kept) >= headerSize {
		for _, field := range maskedFields {
			clear(kept[field[0]:field[1]])
		}
	}
	return fingerprint(maphash.Bytes(fingerprintSeed, kept))
}

// meansNothing reports whether the byte lies in a free page, or after the last one.
func meansNothing(database []byte, offset int64) bool {
	if len(database) < headerSize {
		return false
	}
	page := int(offset)/pageSizeOf(database) + 1
	return page > int(binary.BigEndian.Uint32(database[28:])) || slices.Contains(freeLeaves(database), page)
}

// publishedLength returns how much of the WAL the start of a wal-index covers.
// It reports false if that has no header.
func publishedLength(index, wal []byte) (int64, bool) {
	if len(index) < 2*indexHeaderSize || index[12] == 0 {
		return 0, false
	}
	frames := int64(binary.NativeEndian.Uint32(index[16:]))
	return walHeaderSize + frames*(frameHeaderSize+int64(binary.BigEndian.Uint32(wal[8:]))), true
}

// mayHoldCommit reports whether a frame after that much of the WAL ends a
// transaction, and is of the WAL's present pass.
func mayHoldCommit(wal []byte, length int64) bool {
	size := frameHeaderSize + int(binary.BigEndian.Uint32(wal[8:]))
	for at := walHeaderSize; at+size <= len(wal); at += size {
		if at+size > int(length) && binary.BigEndian.Uint32(wal[at+4:]) != 0 && slices.Equal(wal[at+8:at+16], wal[16:24]) {
			return true
		}
	}
	return false
}

func headerOf(database []byte) []byte { return database[:min(len(database), headerSize)] }

// isHalfPublished reports whether a writer has died between the two copies of a
// wal-index's header. The next reader will take all that the WAL has.
func isHalfPublished(index []byte) bool {
	return len(index) >= 2*indexHeaderSize && !slices.Equal(index[:indexHeaderSize], index[indexHeaderSize:2*indexHeaderSize])
}

func takeMaskedFields(to, from []byte) {
	if min(len(to), len(from)) >= headerSize {
		for _, field := range maskedFields {
			copy(to[field[0]:field[1]], from[field[0]:])
		}
	}
}
