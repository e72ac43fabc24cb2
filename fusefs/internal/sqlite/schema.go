package sqlite

import (
	"encoding/binary"
	"hash/maphash"
	"io"
)

const (
	interiorTable = 5
	leafTable     = 13

	// largestSchema bounds the walk, in bytes.
	largestSchema = 64 << 20
)

var schemaSeed = maphash.MakeSeed()

// A Schema stands for the pages that hold a database's schema.
type Schema struct {
	// Offsets are where those pages start, save the first, which is at 0.
	Offsets  []int64
	PageSize int64
	// Root is a hash of the first page without the database's header.
	Root uint64
}

// ReadSchemaRoot returns what ReadSchema gives as Root.
func ReadSchemaRoot(db io.ReaderAt, h Header) (uint64, error) {
	page := make([]byte, h.PageSize())
	_, err := readFull(db, page, 0)
	return maphash.Bytes(schemaSeed, page[HeaderSize:]), err
}

// ReadSchema walks the table sqlite_schema. It reports false if that is unsound.
func ReadSchema(db io.ReaderAt, h Header) (Schema, bool, error) {
	s := Schema{PageSize: h.PageSize()}
	type visit struct {
		page     uint32
		overflow bool
	}
	page := make([]byte, s.PageSize)
	usable := page[:len(page)-int(h[reservedAt])]
	seen := map[uint32]bool{0: true}
	for queue := []visit{{page: 1}}; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		if seen[at.page] || int64(len(seen)+len(queue))*s.PageSize > largestSchema {
			return s, false, nil
		}
		seen[at.page] = true
		offset, start := int64(at.page-1)*s.PageSize, 0
		if ok, err := readFull(db, page, offset); !ok {
			return s, false, err
		}
		if offset == 0 {
			s.Root, start = maphash.Bytes(schemaSeed, page[HeaderSize:]), HeaderSize
		} else {
			s.Offsets = append(s.Offsets, offset)
		}
		if at.overflow {
			if next := binary.BigEndian.Uint32(page); next != 0 {
				queue = append(queue, visit{next, true})
			}
			continue
		}
		if !links(usable, start, func(page uint32, overflow bool) { queue = append(queue, visit{page, overflow}) }) {
			return s, false, nil
		}
	}
	return s, true, nil
}

// links reports the pages that a page of a table's b-tree points to.
func links(page []byte, start int, found func(page uint32, overflow bool)) bool {
	kind, cells, pointers := page[start], int(binary.BigEndian.Uint16(page[start+3:])), start+8
	if kind == interiorTable {
		found(binary.BigEndian.Uint32(page[pointers:]), false)
		pointers += 4
	}
	if kind != interiorTable && kind != leafTable || pointers+2*cells > len(page) {
		return false
	}
	for i := range cells {
		cell := page[min(len(page), int(binary.BigEndian.Uint16(page[pointers+2*i:]))):]
		if kind == leafTable {
			var spills bool
			if cell, spills = afterPayload(cell, uint64(len(page))); !spills {
				continue
			}
		}
		if len(cell) < 4 {
			return false
		}
		found(binary.BigEndian.Uint32(cell), kind == leafTable)
	}
	return true
}

// afterPayload returns what follows the part of a row that its leaf holds, and
// whether the row goes on in overflow pages.
func afterPayload(cell []byte, usable uint64) ([]byte, bool) {
	size, cell := varint(cell)
	_, cell = varint(cell)
	most, least := usable-35, (usable-12)*32/255-23
	if size <= most {
		return nil, false
	}
	local := least + (size-least)%(usable-4)
	if local > most {
		local = least
	}
	return cell[min(local, uint64(len(cell))):], true
}

func varint(b []byte) (n uint64, rest []byte) {
	for i, c := range b {
		if i == 8 {
			return n<<8 | uint64(c), b[9:]
		}
		if n = n<<7 | uint64(c&0x7f); c < 0x80 {
			return n, b[i+1:]
		}
	}
	return n, nil
}
