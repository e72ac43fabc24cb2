package tracker

import "graft/fusefs/internal/sqlite"

// A change is one write, truncation or punched hole.
type change struct {
	kind changeKind
	// offset is the new length, for a truncation.
	offset int64
	data   []byte // of a write
	length int64  // of a hole
}

type changeKind byte

const (
	writeChange changeKind = iota + 1
	truncateChange
	punchChange
)

func (c change) empties() bool { return c.kind == truncateChange && c.offset == 0 }

func (c change) touchesHeader() bool { return c.offset < sqlite.HeaderSize }

// writesPage reports whether the change writes one aligned page of a size that SQLite
// supports. SQLite writes a database's content only in this way.
func (c change) writesPage() bool {
	size := int64(len(c.data))
	return sqlite.ValidPageSize(size) && c.offset%size == 0
}

// writesSingleZero reports whether the change writes one zero byte. SQLite preallocates
// space with such writes where it lacks fallocate.
func (c change) writesSingleZero() bool { return len(c.data) == 1 && c.data[0] == 0 }

// applyTo makes the change in the volume. For a write, it returns the number of bytes
// written.
func (c change) applyTo(v Volume) (int, error) {
	switch c.kind {
	case writeChange:
		return v.WriteAt(c.data, c.offset)
	case truncateChange:
		return 0, v.Truncate(c.offset)
	default:
		return 0, v.Punch(c.offset, c.length)
	}
}
