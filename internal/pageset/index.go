package pageset

import "graft"

// An Index is a page's position in its volume, counted from 0.
type Index uint32

// At returns the page that holds the byte at offset, which must be less than
// graft.MaxLength.
func At(offset int64) Index { return Index(offset / graft.PageSize) }

// Offset returns the offset of the page's first byte.
func (p Index) Offset() int64 { return int64(p) * graft.PageSize }

// Count returns how many pages a volume of that length spans.
func Count(length int64) uint64 { return uint64((length + graft.PageSize - 1) / graft.PageSize) }
