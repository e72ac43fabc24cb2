package sqlite

import (
	"encoding/binary"
	"hash/maphash"
	"io"
)

const (
	interiorTable = 5
	leafTable     = 13

	// maxSchemaSize is the most bytes that ReadSchema reads.
	maxSchemaSize = 64 << 20
)

var schemaSeed = maphash.MakeSeed()

// A Schema identifies the pages that hold a database's schema.
type Schema struct {
	// Offsets are the byte offsets of those pages, except for the first page, which is
	// always at 0.
	Offsets  []int64
	PageSize int64
	// Root is a hash of the first page without the database's header.
	Root uint64
}

// ReadSchemaRoot returns the value of Schema.Root without walking the schema.
func ReadSchemaRoot(db io.ReaderAt, h Header) (uint64, error) {
	page := make([]byte, h.PageSize())
	_, err := readFull(db, page, 0)
	return maphash.Bytes(schemaSeed, page[HeaderSize:]), err
}

// ReadSchema walks the table sqlite_schema. It reports false if the table is damaged or
// too large.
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
		if seen[at.page] || int64(len(seen)+len(queue))*s.PageSize > maxSchemaSize {
			return s, false, nil
		}
		seen[at.page] = true
		offset := int64(at.page-1) * s.PageSize
		start := 0
		if ok, err := readFull(db, page, offset); !ok {
			return s, false, err
		}
		if offset == 0 {
			s.Root = maphash.Bytes(schemaSeed, page[HeaderSize:])
			start = HeaderSize
		} else {
			s.Offsets = append(s.Offsets, offset)
		}
		if at.overflow {
			if next := binary.BigEndian.Uint32(page); next != 0 {
				queue = append(queue, visit{next, true})
			}
			continue
		}
		if !childPages(usable, start, func(page uint32, overflow bool) { queue = append(queue, visit{page, overflow}) }) {
			return s, false, nil
		}
	}
	return s, true, nil
}

// childPages calls found for each child page and first overflow page that a table's b-tree
// page points to. It reports false if the page is malformed.
func childPages(page []byte, start int, found func(page uint32, overflow bool)) bool {
	kind := page[start]
	cells := int(binary.BigEndian.Uint16(page[start+3:]))
	pointers := start + 8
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
			cell, spills = afterPayload(cell, uint64(len(page)))
			if !spills {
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

// afterPayload reports whether a leaf cell's row continues in overflow pages. If so, it
// returns the bytes after the local payload, which start with the first overflow page's
// number.
func afterPayload(cell []byte, usable uint64) ([]byte, bool) {
	size, cell := varint(cell)
	_, cell = varint(cell)
	maxLocal := usable - 35
	minLocal := (usable-12)*32/255 - 23
	if size <= maxLocal {
		return nil, false
	}
	local := minLocal + (size-minLocal)%(usable-4)
	if local > maxLocal {
		local = minLocal
	}
	return cell[min(local, uint64(len(cell))):], true
}

func varint(b []byte) (n uint64, rest []byte) {
	for i, c := range b {
		if i == 8 {
			return n<<8 | uint64(c), b[9:]
		}
		n = n<<7 | uint64(c&0x7f)
		if c < 0x80 {
			return n, b[i+1:]
		}
	}
	return n, nil
}
