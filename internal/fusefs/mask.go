//go:build linux

package fusefs

import (
	"bytes"
	"encoding/binary"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/internal/pageset"
	"graft/internal/sqlite"
)

// A mask shows SQLite's header other than it is stored, so that connections
// which stay open across a pull notice what they must, and nothing else. It is
// the one exception to exact bytes, and ends with the last handle. It does not
// change once made.
type mask struct {
	fields []field
	// The highest change counter and schema cookie that connections have seen.
	counter, cookie uint32
}

// A field is shown in place of what is stored, as long as that stays.
type field struct {
	at            int
	stored, shown []byte
}

func (k *mask) apply(p []byte, offset int64) {
	if k == nil {
		return
	}
	for _, f := range k.fields {
		if start := int64(f.at) - offset; start >= 0 && start+int64(len(f.stored)) <= int64(len(p)) && bytes.HasPrefix(p[start:], f.stored) {
			copy(p[start:], f.shown)
		}
	}
}

// overwritten returns the mask for a header that a program has written.
func (k *mask) overwritten() *mask {
	if k == nil {
		return nil
	}
	return &mask{counter: k.counter, cookie: k.cookie}
}

// A sight is what connections may have seen of the database before a switch.
type sight struct {
	stored, shown sqlite.Header
	database      bool
	schema        sqlite.Schema
	schemaKnown   bool
}

// sightLocked takes what cannot be read for unknown, which only makes
// connections read more afresh than they need.
func (m *Mount) sightLocked() (s sight) {
	if s.stored, s.database, _ = readHeader(m.volume); s.database {
		s.shown = s.stored
		m.mu.Lock()
		m.mask.apply(s.shown[:], 0)
		m.mu.Unlock()
		s.schema, s.schemaKnown, _ = sqlite.ReadSchema(m.volume, s.stored)
	}
	return s
}

// maskLocked sets the mask after a switch, and reports whether the header that
// the kernel has may be out of date for that reason.
func (m *Mount) maskLocked(before sight, changed *roaring.Bitmap, inWAL bool) bool {
	m.mu.Lock()
	old := m.mask
	m.mu.Unlock()
	k := &mask{counter: before.shown.Number(sqlite.CounterAt), cookie: before.shown.Number(sqlite.CookieAt)}
	if old != nil {
		k.counter, k.cookie = max(k.counter, old.counter), max(k.cookie, old.cookie)
	}
	if h, ok, _ := readHeader(m.volume); ok {
		show := func(at int, n uint32) {
			if n != h.Number(at) {
				k.fields = append(k.fields, field{at, h[at : at+4], binary.BigEndian.AppendUint32(nil, n)})
			}
		}
		counter, cookie := h.Number(sqlite.CounterAt), h.Number(sqlite.CookieAt)
		switch {
		case inWAL:
			// They learn of the change from the wal-index, and cannot leave WAL mode.
			if versions := h[sqlite.VersionsAt : sqlite.VersionsAt+2]; !bytes.Equal(versions, []byte{2, 2}) {
				k.fields = append(k.fields, field{sqlite.VersionsAt, versions, []byte{2, 2}})
			}
		case counter <= k.counter && (before.database || old != nil):
			show(sqlite.CounterAt, k.counter+1)
			if h.Number(sqlite.ValidForAt) == counter {
				show(sqlite.ValidForAt, k.counter+1)
			}
		}
		switch {
		case m.sameSchema(before, h, changed):
			show(sqlite.CookieAt, before.shown.Number(sqlite.CookieAt))
		case cookie <= k.cookie && (before.database || old != nil):
			show(sqlite.CookieAt, k.cookie+1)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.mask = k
	return k.hides() || old.hides()
}

func (k *mask) hides() bool { return k != nil && len(k.fields) > 0 }

func (m *Mount) sameSchema(before sight, h sqlite.Header, changed *roaring.Bitmap) bool {
	if !before.schemaKnown || h.PageSize() != before.schema.PageSize || h.Number(sqlite.CookieAt) != before.stored.Number(sqlite.CookieAt) {
		return false
	}
	for _, offset := range before.schema.Offsets {
		if changed.IntersectsWithInterval(uint64(pageset.At(offset)), pageset.Count(offset+h.PageSize())) {
			return false
		}
	}
	root, err := sqlite.ReadSchemaRoot(m.volume, h)
	return err == nil && root == before.schema.Root
}

// unmaskLocked lifts the mask if the file is not open. The caller must run what
// it returns, with no lock held.
func (m *Mount) unmaskLocked() func() {
	if m.mask == nil || m.anyHandleLocked(func(h *handle) bool { return h.node == m.file }) {
		return func() {}
	}
	hid := m.mask.hides()
	if m.mask = nil; !hid {
		return func() {}
	}
	m.gates++
	return func() {
		m.invalidate(roaring.BitmapOf(0))
		m.openGate()
	}
}
