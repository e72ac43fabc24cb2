package tracker

import (
	"bytes"
	"encoding/binary"
	"io"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
	"graft/internal/pageset"
)

// A headerPatch makes programs read different values in some fields of SQLite's header
// than the volume stores. Connections that stay open across a pull compare these fields
// with what they saw before. The patch makes them drop their page cache, and reload the
// schema only if it has changed.
//
// A patch lasts until the database's last handle is released, and is never modified. A nil
// patch changes nothing.
type headerPatch struct {
	fields []patchedField
	// counter and cookie are the highest change counter and schema cookie that connections
	// may have seen.
	counter, cookie uint32
}

// A patchedField replaces the bytes at an offset of the header, for as long as they equal
// stored.
type patchedField struct {
	at              int
	stored, visible []byte
}

func (p *headerPatch) changesHeader() bool { return p != nil && len(p.fields) > 0 }

func (p *headerPatch) apply(data []byte, offset int64) {
	if p == nil {
		return
	}
	for _, f := range p.fields {
		start := int64(f.at) - offset
		if start >= 0 && start < int64(len(data)) && bytes.HasPrefix(data[start:], f.stored) {
			copy(data[start:], f.visible)
		}
	}
}

// overwritten returns the patch to use after a program has written the header. It changes
// no field, but remembers the highest values.
func (p *headerPatch) overwritten() *headerPatch {
	return &headerPatch{counter: p.counter, cookie: p.cookie}
}

// resetWithPatch removes all overrides after a pull, and installs the patch, which
// may be nil.
func (f *databaseFile) resetWithPatch(patch *headerPatch) {
	if f.patch().changesHeader() || patch.changesHeader() {
		f.effects.invalidate(roaring.BitmapOf(0))
	}
	f.setCommitted(overrides{patch: patch})
}

// removePatch reports whether programs read a different first page afterwards.
func (f *databaseFile) removePatch() bool {
	o := f.overrides()
	if o.patch == nil {
		return false
	}
	changed := o.patch.changesHeader()
	o.patch = nil
	f.committed.patch = nil
	f.setOverrides(o)
	if changed {
		f.effects.invalidate(roaring.BitmapOf(0))
	}
	return changed
}

// A headerSnapshot is what connections may have seen of the database before a pull.
type headerSnapshot struct {
	stored, visible sqlite.Header
	database        bool
	schema          sqlite.Schema
	schemaKnown     bool
}

// snapshotHeader treats anything that it cannot read as unknown. That is safe: connections
// then only reload more than they need to.
func (f *databaseFile) snapshotHeader() (s headerSnapshot) {
	s.stored, s.database, _ = readHeader(f.volume)
	if s.database {
		s.visible = s.stored
		f.patch().apply(s.visible[:], 0)
		s.schema, s.schemaKnown, _ = sqlite.ReadSchema(f.volume, s.stored)
	}
	return s
}

// afterPull returns the patch for the content that a pull has brought. If inWAL is true,
// the open connections are in WAL mode.
func (p *headerPatch) afterPull(before headerSnapshot, content io.ReaderAt, changed *roaring.Bitmap, inWAL bool) *headerPatch {
	next := &headerPatch{counter: before.visible.Number(sqlite.CounterAt), cookie: before.visible.Number(sqlite.CookieAt)}
	if p != nil {
		next.counter = max(next.counter, p.counter)
		next.cookie = max(next.cookie, p.cookie)
	}
	h, ok, _ := readHeader(content)
	if !ok {
		return next
	}
	override := func(at int, n uint32) {
		if n != h.Number(at) {
			next.fields = append(next.fields, patchedField{at, h[at : at+4], binary.BigEndian.AppendUint32(nil, n)})
		}
	}
	sawHeader := before.database || p != nil
	if inWAL && !h.WALMode() { // open connections cannot switch out of WAL mode
		next.fields = append(next.fields, patchedField{sqlite.VersionsAt, h[sqlite.VersionsAt:][:2], []byte{2, 2}})
	}
	// Connections in WAL mode learn of the change from the wal-index. But another
	// connection may have been idle since before the switch to WAL mode, and may remember
	// a lower counter.
	if counter := h.Number(sqlite.CounterAt); sawHeader && (counter < next.counter || counter == next.counter && !inWAL) {
		override(sqlite.CounterAt, next.counter+1)
		if h.Number(sqlite.ValidForAt) == counter {
			override(sqlite.ValidForAt, next.counter+1)
		}
	}
	switch {
	case before.sameSchema(content, h, changed):
		override(sqlite.CookieAt, before.visible.Number(sqlite.CookieAt))
	case h.Number(sqlite.CookieAt) <= next.cookie && sawHeader:
		override(sqlite.CookieAt, next.cookie+1)
	}
	return next
}

// sameSchema reports whether the pull has left all pages of the schema unchanged.
func (s *headerSnapshot) sameSchema(content io.ReaderAt, h sqlite.Header, changed *roaring.Bitmap) bool {
	if !s.schemaKnown || h.PageSize() != s.schema.PageSize || h.Number(sqlite.CookieAt) != s.stored.Number(sqlite.CookieAt) {
		return false
	}
	for _, offset := range s.schema.Offsets {
		if changed.IntersectsWithInterval(uint64(pageset.At(offset)), pageset.Count(offset+h.PageSize())) {
			return false
		}
	}
	root, err := sqlite.ReadSchemaRoot(content, h)
	return err == nil && root == s.schema.Root
}
