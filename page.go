package graft

const (
	// PageSize is the unit, in bytes, in which volumes are stored and fetched.
	PageSize = 4096

	// MaxLength is the greatest length of a volume in bytes: 16 TiB.
	MaxLength int64 = PageSize << 32
)

// A PageIndex is a page's place in its volume, from 0.
type PageIndex uint32

// PageAt returns the page that holds the byte at offset, which must lie below
// MaxLength.
func PageAt(offset int64) PageIndex { return PageIndex(offset / PageSize) }

// Offset returns the offset of the page's first byte.
func (p PageIndex) Offset() int64 { return int64(p) * PageSize }

// PageCount returns how many pages a volume of that length spans.
func PageCount(length int64) uint64 { return uint64((length + PageSize - 1) / PageSize) }
