package tracker

import (
	"slices"

	"graft/fusefs/internal/sqlite"
)

// A writeSummary describes who made the changes in the open transaction, and what
// pattern the changes form. Without a journal, this is the only evidence of
// whether SQLite finished its transaction.
type writeSummary struct {
	// authors are the handles that made the changes.
	authors []*Handle
	// lastAuthor made the last change. It is nil for a change by path.
	lastAuthor *Handle

	// beyondPreallocation is true if any change did more than preallocate space the
	// way SQLite does.
	beyondPreallocation bool
	// bySQLite is true if an author may be SQLite. Its journal is then in memory,
	// outside the mount, or turned off.
	bySQLite bool
	// unlikeSQLite is true if any write had a shape that SQLite's writes never have.
	unlikeSQLite bool
	// emptied is true if nothing remains of the last commit's content.
	emptied bool

	// endsInTruncation is true if the last change was a truncation.
	endsInTruncation bool
	// endsInTrim is true if that truncation did not grow the file. A complete WAL
	// checkpoint ends this way.
	endsInTrim bool

	// leftWALMode is true if a change wrote a header that is not in WAL mode.
	leftWALMode bool
	// enteredWALMode is true if a change switched the database to WAL mode.
	enteredWALMode bool
	// wroteInWALMode is true if a write followed that switch. Only a WAL checkpoint
	// makes such writes.
	wroteInWALMode bool

	// lastOffset is the offset of the last write of a whole page.
	lastOffset int64
	// restartedAfterHeader is true if the page offsets have stopped ascending since the
	// header was written. A commit writes its pages in order, starting with the header,
	// so this shows that another transaction has begun.
	restartedAfterHeader bool

	// rewrittenTo is how far a program other than SQLite has overwritten the file,
	// from its start and without gaps.
	rewrittenTo int64
}

// note adds a change, which was made when the file had oldLength bytes.
func (w *writeSummary) note(h *Handle, c change, oldLength int64) {
	if h != nil && !w.hasAuthor(h) {
		w.authors = slices.DeleteFunc(w.authors, func(h *Handle) bool { return h.released })
		w.authors = append(w.authors, h)
	}
	w.lastAuthor = h
	preallocates := h.mayBeSQLite() && c.offset >= oldLength && (c.kind == truncateChange || c.writesSingleZero())
	w.beyondPreallocation = w.beyondPreallocation || !preallocates
	w.emptied = w.emptied || c.empties()
	w.endsInTruncation = c.kind == truncateChange
	w.endsInTrim = w.endsInTruncation && c.offset <= oldLength
	if c.kind == writeChange {
		w.noteWrite(h, c)
	}
}

func (w *writeSummary) noteWrite(h *Handle, c change) {
	w.bySQLite = w.bySQLite || h.mayBeSQLite()
	w.unlikeSQLite = w.unlikeSQLite || !c.writesPage() && !c.writesSingleZero()
	w.wroteInWALMode = w.wroteInWALMode || w.enteredWALMode
	if header, ok := sqlite.ParseHeader(c.data); ok && c.offset == 0 && !header.WALMode() {
		w.leftWALMode = true
		w.enteredWALMode = false
		w.wroteInWALMode = false
	}
	if c.writesPage() {
		w.restartedAfterHeader = c.offset > 0 && (w.restartedAfterHeader || c.offset <= w.lastOffset)
		w.lastOffset = c.offset
	}
}

// noteForeignChange is called in addition to note, for a change that cannot be SQLite's.
func (w *writeSummary) noteForeignChange(c change) {
	if c.kind == writeChange && c.offset <= w.rewrittenTo {
		w.rewrittenTo = max(w.rewrittenTo, c.offset+int64(len(c.data)))
	}
}

// closedWith reports whether SQLite's exclusive lock was in the given state when
// an author's descriptor was last closed.
func (w *writeSummary) closedWith(lock int32) bool {
	return slices.ContainsFunc(w.authors, func(h *Handle) bool { return h.lockAtFlush.Load() == lock })
}

func (w *writeSummary) hasAuthor(h *Handle) bool { return slices.Contains(w.authors, h) }

func (w *writeSummary) isOnlyAuthor(h *Handle) bool { return len(w.authors) == 1 && w.authors[0] == h }

func (w *writeSummary) hasOpenAuthor() bool {
	return slices.ContainsFunc(w.authors, func(h *Handle) bool { return !h.released })
}

// hasOpenForeignAuthor reports whether a program other than SQLite may still be
// writing the file.
func (w *writeSummary) hasOpenForeignAuthor() bool {
	return slices.ContainsFunc(w.authors, func(h *Handle) bool { return !h.released && !h.mayBeSQLite() })
}
