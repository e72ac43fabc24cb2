package tracker

import (
	"slices"

	"graft/fusefs/internal/sqlite"
)

// pendingWrites is what is known of the changes in the open transaction.
type pendingWrites struct {
	authors []*Handle
	// latest is the author of the last change, or nil.
	latest *Handle
	// beyondRoom says that a change did more than SQLite does to make room.
	beyondRoom bool
	// bySQLite says that an author may be SQLite, with a journal that is in its
	// memory, outside the mount, or nowhere.
	bySQLite bool
	// unlikeSQLite says that a write was not of one whole page.
	unlikeSQLite bool
	// emptied says that nothing is left of the last commit.
	emptied bool
	// trimmed says that the last change was a truncation that added nothing, as
	// at the end of a complete checkpoint.
	trimmed bool
	// truncated says that it was a truncation of any kind.
	truncated bool
	// leftWAL says that one of them has taken the database out of WAL mode.
	leftWAL bool
	// lastOffset is that of the last write. A commit writes its pages in order, from
	// the first, so pastCommit says that writes have begun anew since the header's.
	lastOffset int64
	pastCommit bool
	// switched says that one of them has put the database in WAL mode, and
	// checkpointing that a write has followed.
	switched, checkpointing bool
	// rewritten is how far a copier has written, in order, from the start.
	rewritten int64
}

func (p *pendingWrites) note(h *Handle, c change, oldLength int64) {
	if h != nil && !p.hasAuthor(h) {
		p.authors = slices.DeleteFunc(p.authors, func(h *Handle) bool { return h.released })
		p.authors = append(p.authors, h)
	}
	p.latest = h
	addsRoom := h.mayBeSQLite() && c.offset >= oldLength && (c.kind == truncateChange || c.makesRoom())
	p.beyondRoom = p.beyondRoom || !addsRoom
	p.emptied = p.emptied || c.empties()
	p.truncated = c.kind == truncateChange
	p.trimmed = p.truncated && c.offset <= oldLength
	if c.kind == writeChange {
		p.noteWrite(h, c)
	}
}

func (p *pendingWrites) noteWrite(h *Handle, c change) {
	p.bySQLite = p.bySQLite || h.mayBeSQLite()
	// Where it lacks fallocate, SQLite makes room with single zeros.
	p.unlikeSQLite = p.unlikeSQLite || !c.writesPage() && !c.makesRoom()
	p.checkpointing = p.checkpointing || p.switched
	if header, ok := sqlite.ParseHeader(c.data); ok && c.offset == 0 && !header.WALMode() {
		p.leftWAL = true
		p.switched = false
		p.checkpointing = false
	}
	if c.writesPage() {
		p.pastCommit = c.offset > 0 && (p.pastCommit || c.offset <= p.lastOffset)
		p.lastOffset = c.offset
	}
}

// noteRewrite is for a write that cannot be SQLite's.
func (p *pendingWrites) noteRewrite(c change) {
	if c.kind == writeChange && c.offset <= p.rewritten {
		p.rewritten = max(p.rewritten, c.offset+int64(len(c.data)))
	}
}

// closedWith reports whether an author was last flushed with that state of SQLite's lock.
func (p *pendingWrites) closedWith(lock int32) bool {
	return slices.ContainsFunc(p.authors, func(h *Handle) bool { return h.lockAtFlush.Load() == lock })
}

func (p *pendingWrites) hasAuthor(h *Handle) bool { return slices.Contains(p.authors, h) }

func (p *pendingWrites) hasOpenAuthor() bool {
	return slices.ContainsFunc(p.authors, func(h *Handle) bool { return !h.released })
}

// copying reports whether a program other than SQLite is still at work on the file.
func (p *pendingWrites) copying() bool {
	return slices.ContainsFunc(p.authors, func(h *Handle) bool { return !h.released && !h.mayBeSQLite() })
}
