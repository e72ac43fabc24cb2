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

// patchedFields are the ranges of the header that the tracker may patch after a pull.
var patchedFields = [][2]int{{18, 20}, {24, 28}, {40, 44}, {92, 96}}

func pageSizeOf(database []byte) int {
	if size := int(binary.BigEndian.Uint16(database[16:])); size != 1 {
		return size
	}
	return 65536
}

// withoutUnusedBytes returns the database without what follows its last page, and with
// zeros for its free pages, which no journal restores.
func withoutUnusedBytes(database []byte) []byte {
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

// freeLeaves returns the leaf pages of the free list. It stops where the list is invalid,
// as it may be in a torn database.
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

// A fingerprint is a hash of the bytes of a database that SQLite uses.
type fingerprint uint64

var fingerprintSeed = maphash.MakeSeed()

func (w *world) fingerprint(database []byte) fingerprint {
	kept := withoutUnusedBytes(database)
	if w.pulls && len(kept) >= headerSize {
		for _, field := range patchedFields {
			clear(kept[field[0]:field[1]])
		}
	}
	return fingerprint(maphash.Bytes(fingerprintSeed, kept))
}

// isUnusedByte reports whether the offset is in a free page, or after the last page.
func isUnusedByte(database []byte, offset int64) bool {
	if len(database) < headerSize {
		return false
	}
	page := int(offset)/pageSizeOf(database) + 1
	return page > int(binary.BigEndian.Uint32(database[28:])) || slices.Contains(freeLeaves(database), page)
}

// publishedLength returns how many bytes of the WAL a wal-index covers. It reports false
// if the wal-index has no header.
func publishedLength(index, wal []byte) (int64, bool) {
	if len(index) < 2*indexHeaderSize || index[12] == 0 {
		return 0, false
	}
	frames := int64(binary.NativeEndian.Uint32(index[16:]))
	return walHeaderSize + frames*(frameHeaderSize+int64(binary.BigEndian.Uint32(wal[8:]))), true
}

// mayHoldCommit reports whether the WAL has a commit frame of its current generation after
// the first length bytes.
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

// isHalfPublished reports whether a writer has died between writing the two copies of the
// wal-index header. The next reader will then recover every transaction in the WAL.
func isHalfPublished(index []byte) bool {
	return len(index) >= 2*indexHeaderSize && !slices.Equal(index[:indexHeaderSize], index[indexHeaderSize:2*indexHeaderSize])
}

func copyPatchedFields(to, from []byte) {
	if min(len(to), len(from)) >= headerSize {
		for _, field := range patchedFields {
			copy(to[field[0]:field[1]], from[field[0]:])
		}
	}
}
