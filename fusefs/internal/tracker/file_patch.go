package tracker

import (
	"bytes"
	"encoding/binary"
	"io"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
	"graft/internal/pageset"
)

// A headerPatch shows SQLite's header other than it is stored, so that
// connections which stay open across a pull notice what they must, and nothing
// else. It ends with the last handle, and does not change once made. Nil is none.
type headerPatch struct {
	fields []patchedField
	// The highest change counter and schema cookie that connections have seen.
	counter, cookie uint32
}

// A patchedField is shown in place of what is stored, as long as that stays.
type patchedField struct {
	at            int
	stored, shown []byte
}

func (p *headerPatch) hides() bool { return p != nil && len(p.fields) > 0 }

func (p *headerPatch) apply(data []byte, offset int64) {
	if p == nil {
		return
	}
	for _, f := range p.fields {
		start := int64(f.at) - offset
		if start >= 0 && start < int64(len(data)) && bytes.HasPrefix(data[start:], f.stored) {
			copy(data[start:], f.shown)
		}
	}
}

// overwritten returns the patch for a header that a program has written.
func (p *headerPatch) overwritten() *headerPatch {
	return &headerPatch{counter: p.counter, cookie: p.cookie}
}

// A headerSnapshot is what connections may have seen of the database before a pull.
type headerSnapshot struct {
	stored, shown sqlite.Header
	database      bool
	schema        sqlite.Schema
	schemaKnown   bool
}

// snapshotHeader takes what cannot be read for unknown, which only makes
// connections read more afresh than they need.
func (f *file) snapshotHeader() (s headerSnapshot) {
	s.stored, s.database, _ = readHeader(f.volume)
	if s.database {
		s.shown = s.stored
		f.now.Load().patch.apply(s.shown[:], 0)
		s.schema, s.schemaKnown, _ = sqlite.ReadSchema(f.volume, s.stored)
	}
	return s
}

// after returns the patch for the content that a pull has brought.
func (p *headerPatch) after(before headerSnapshot, content io.ReaderAt, changed *roaring.Bitmap, inWAL bool) *headerPatch {
	next := &headerPatch{counter: before.shown.Number(sqlite.CounterAt), cookie: before.shown.Number(sqlite.CookieAt)}
	if p != nil {
		next.counter = max(next.counter, p.counter)
		next.cookie = max(next.cookie, p.cookie)
	}
	h, ok, _ := readHeader(content)
	if !ok {
		return next
	}
	show := func(at int, n uint32) {
		if n != h.Number(at) {
			next.fields = append(next.fields, patchedField{at, h[at : at+4], binary.BigEndian.AppendUint32(nil, n)})
		}
	}
	seenAny := before.database || p != nil
	if inWAL && !h.WALMode() { // its connections cannot leave WAL mode
		next.fields = append(next.fields, patchedField{sqlite.VersionsAt, h[sqlite.VersionsAt:][:2], []byte{2, 2}})
	}
	// Those in WAL mode learn of the change from the wal-index. But another may have
	// been idle since before that mode began, when the counter was lower.
	if counter := h.Number(sqlite.CounterAt); seenAny && (counter < next.counter || counter == next.counter && !inWAL) {
		show(sqlite.CounterAt, next.counter+1)
		if h.Number(sqlite.ValidForAt) == counter {
			show(sqlite.ValidForAt, next.counter+1)
		}
	}
	switch {
	case before.sameSchema(content, h, changed):
		show(sqlite.CookieAt, before.shown.Number(sqlite.CookieAt))
	case h.Number(sqlite.CookieAt) <= next.cookie && seenAny:
		show(sqlite.CookieAt, next.cookie+1)
	}
	return next
}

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
