// Package sqlite reads SQLite's files and takes its locks, as
// https://sqlite.org/fileformat2.html and walformat.html describe them.
package sqlite

import (
	"bytes"
	"encoding/binary"
)

// HeaderSize is the size of the header at the start of a database.
const HeaderSize = 100

// Offsets in the header.
const (
	pageSizeAt = 16
	// VersionsAt is the offset of the write and read versions: 1 for a rollback journal, 2
	// for WAL mode.
	VersionsAt = 18
	reservedAt = 20
	// CounterAt is the offset of the change counter. When it changes, a connection drops
	// its page cache.
	CounterAt   = 24
	pageCountAt = 28
	// CookieAt is the offset of the schema cookie. When it changes, a connection reloads
	// the schema.
	CookieAt = 40
	// ValidForAt is the offset of a copy of the change counter. The header's page count is
	// valid only while the two are equal.
	ValidForAt = 92
)

const headerMagic = "SQLite format 3\x00"

// A Header is the start of a database.
type Header [HeaderSize]byte

// ParseHeader reports whether b is the start of a database.
func ParseHeader(b []byte) (Header, bool) {
	if len(b) < HeaderSize || !bytes.HasPrefix(b, []byte(headerMagic)) {
		return Header{}, false
	}
	h := Header(b)
	return h, ValidPageSize(h.PageSize())
}

// ValidPageSize reports whether a database can have pages of that size.
func ValidPageSize(size int64) bool { return 512 <= size && size <= 65536 && size&(size-1) == 0 }

// Number returns the 32-bit field at an offset.
func (h *Header) Number(at int) uint32 { return binary.BigEndian.Uint32(h[at:]) }

// PageSize returns the size of the database's pages in bytes.
func (h *Header) PageSize() int64 {
	if size := binary.BigEndian.Uint16(h[pageSizeAt:]); size != 1 {
		return int64(size)
	}
	return 65536
}

// Length returns the database's size in bytes, and whether the header's page count is
// valid.
func (h *Header) Length() (int64, bool) {
	pages := h.Number(pageCountAt)
	return int64(pages) * h.PageSize(), pages != 0 && h.Number(CounterAt) == h.Number(ValidForAt)
}

// WALMode reports whether connections use a WAL with the database.
func (h *Header) WALMode() bool { return h[VersionsAt] == 2 && h[VersionsAt+1] == 2 }
