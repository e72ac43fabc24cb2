package tracker

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/fusefs/internal/sqlite"
	"graft/internal/pageset"
)

// This file compares the open transaction with the last commit.

// A lastCommit is the file as programs saw it before the open transaction.
type lastCommit struct {
	view       View
	appearance appearance
}

// lastCommit must be followed by closing its view.
func (f *file) lastCommit() *lastCommit { return &lastCommit{f.volume.View(), f.committed} }

func (c *lastCommit) ReadAt(p []byte, offset int64) (int, error) {
	return c.appearance.read(c.view, p, offset)
}

func (c *lastCommit) length() int64 {
	if c.appearance.hasLength {
		return c.appearance.length
	}
	return c.view.Length()
}

// A source is what is known of who has written the open transaction.
type source int

const (
	anyProgram source = iota
	// connection is SQLite, with a journal that the tracker sees.
	connection
	// exclusiveConnection has committed with that journal before, so its commits
	// need not change the header.
	exclusiveConnection
)

// rolledBack reports whether the open transaction leaves the database as it
// was. In doubt it does not. Free pages and the room after the last page are
// passed over where SQLite is known or likely to be the writer.
func (f *file) rolledBack(from source) bool {
	bySQLite := from != anyProgram
	before := f.lastCommit()
	defer before.view.Close()
	h, wasDatabase, oldErr := readHeader(before)
	now, _, err := readHeader(f)
	if oldErr != nil || err != nil || now != h {
		return false
	}
	changed := f.volume.UncommittedPages()
	// Taking a page from the free list or from the end changes the first page.
	// But an unseen checkpoint may copy such a page, and leave the first for later.
	restoredFirst := wasDatabase && changed.Contains(0) && (bySQLite || !h.WALMode())

	length, known := h.Length()
	if !known || !bySQLite && !restoredFirst || length > before.length() {
		length = before.length()
		if f.length() != length {
			return false
		}
	}
	if f.length() < length {
		return false
	}
	pageSize := int64(graft.PageSize)
	if wasDatabase {
		pageSize = h.PageSize()
	}
	// A rollback leaves the first page alone if its record in the journal was not synced.
	mayHaveJunk := restoredFirst || wasDatabase && from == connection
	// Reading the free list may fetch pages, so that waits until one differs.
	free := sync.OnceValue(func() *roaring.Bitmap {
		leaves := roaring.New()
		if mayHaveJunk && sqlite.FreeLeaves(before, h, leaves.Add) != nil {
			leaves.Clear()
		}
		return leaves
	})
	size := min(pageSize, graft.PageSize)
	same := comparer(before, f, size)
	for page := range roaring.Values(changed) {
		start := pageset.Index(page).Offset()
		for at := start; at < min(start+graft.PageSize, length); at += size {
			if equal, _ := same(at); !equal && !free().Contains(uint32(at/pageSize)+1) {
				return false
			}
		}
	}
	return true
}

// comparer returns a function that reports whether a and b have the same bytes at an offset.
func comparer(a, b io.ReaderAt, size int64) func(offset int64) (bool, error) {
	bufA := make([]byte, size)
	bufB := make([]byte, size)
	return func(offset int64) (bool, error) {
		inA, errA := readUpTo(a, bufA, offset)
		inB, errB := readUpTo(b, bufB, offset)
		if err := errors.Join(errA, errB); err != nil {
			return false, err
		}
		return bytes.Equal(inA, inB), nil
	}
}

// firstPages returns the database's first page in the last commit, and now.
func (f *file) firstPages() (before, now []byte, err error) {
	size := int64(graft.PageSize)
	if h, ok, _ := readHeader(f); ok {
		size = h.PageSize()
	}
	last := f.lastCommit()
	defer last.view.Close()
	before, oldErr := readUpTo(last, make([]byte, size), 0)
	now, err = readUpTo(f, make([]byte, size), 0)
	return before, now, errors.Join(oldErr, err)
}

// counterChanged reports whether the open transaction has changed the bytes of
// SQLite's change counter, which it does only once it is committing.
func (f *file) counterChanged() bool {
	last := f.lastCommit()
	defer last.view.Close()
	same, err := comparer(last, f, 4)(sqlite.CounterAt)
	return !same && err == nil
}

// restores reports whether the write has the bytes that the last commit has there.
func (f *file) restores(c change) bool {
	last := f.lastCommit()
	defer last.view.Close()
	return c.isIn(last)
}

// isIn reports whether the content already has the bytes of the write.
func (c change) isIn(content io.ReaderAt) bool {
	found, err := readUpTo(content, make([]byte, len(c.data)), c.offset)
	return err == nil && bytes.Equal(found, c.data)
}

// switchesToWAL reports whether the change is the transaction that puts a
// database in WAL mode. A backup of one that is in WAL mode changes the cookie.
func (f *file) switchesToWAL(c change) bool {
	h, ok := sqlite.ParseHeader(c.data)
	if c.offset != 0 || !ok || !h.WALMode() {
		return false
	}
	old, _, _ := readHeader(f)
	return !old.WALMode() && old.Number(sqlite.CookieAt) == h.Number(sqlite.CookieAt)
}

// databaseLength returns the length that the header gives, if it does.
func (f *file) databaseLength() (int64, bool) {
	h, ok, _ := readHeader(f)
	length, known := h.Length()
	return length, ok && known
}

// shrunkLength returns the database's length, if the open transaction has made
// it shorter and the file is still longer.
func (f *file) shrunkLength() (int64, bool) {
	length, known := f.databaseLength()
	if !known || length >= f.volume.Length() {
		return 0, false
	}
	last := f.lastCommit()
	defer last.view.Close()
	h, ok, _ := readHeader(last)
	oldLength, known := h.Length()
	return length, ok && known && length < oldLength
}

// leastLength returns the length below which the file would lack pages of its database.
func (f *file) leastLength() int64 {
	if length, known := f.databaseLength(); known {
		return min(length, f.length())
	}
	return f.length()
}

// sameAsLastCommit reports whether the open transaction changes no byte. In doubt it does.
func sameAsLastCommit(volume Volume) bool {
	view := volume.View()
	defer view.Close()
	if view.Length() != volume.Length() {
		return false
	}
	same, _ := samePages(view, volume, volume.UncommittedPages())
	return same
}

// samePages reports whether a and b agree in those 4 KiB pages.
func samePages(a, b io.ReaderAt, pages *roaring.Bitmap) (bool, error) {
	same := comparer(a, b, graft.PageSize)
	for page := range roaring.Values(pages) {
		if equal, err := same(pageset.Index(page).Offset()); !equal {
			return false, err
		}
	}
	return true, nil
}
