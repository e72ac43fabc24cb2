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

// A lastCommit is the file as programs saw it before the open transaction began.
type lastCommit struct {
	view      View
	overrides overrides
}

// lastCommit pins the last commit. The caller must close the result's view.
func (f *databaseFile) lastCommit() *lastCommit { return &lastCommit{f.volume.View(), f.committed} }

func (c *lastCommit) ReadAt(p []byte, offset int64) (int, error) {
	return c.overrides.read(c.view, p, offset)
}

func (c *lastCommit) length() int64 {
	if c.overrides.hasLength {
		return c.overrides.length
	}
	return c.view.Length()
}

// A writerKind says what is known about the writer of the open transaction.
type writerKind int

const (
	// anyProgram is a writer that may or may not be SQLite.
	anyProgram writerKind = iota
	// connection is SQLite, with a journal inside the mount.
	connection
	// exclusiveConnection is a connection that has committed through the same journal
	// handle before. It is in exclusive locking mode, so its commits need not change the
	// header.
	exclusiveConnection
)

// rolledBack reports whether the database is the same as in the last commit. If that
// cannot be established, it reports false. When the writer is known or likely to be
// SQLite, it ignores free pages and preallocated space, which a rollback does not restore.
func (f *databaseFile) rolledBack(writer writerKind) bool {
	bySQLite := writer != anyProgram
	before := f.lastCommit()
	defer before.view.Close()
	h, wasDatabase, oldErr := readHeader(before)
	now, _, err := readHeader(f)
	if oldErr != nil || err != nil || now != h {
		return false
	}
	changed := f.volume.UncommittedPages()
	// A transaction that takes a page from the free list, or appends one, also changes the
	// first page. So a first page that was written and is unchanged indicates a rollback.
	// The exception is the WAL checkpoint of a WAL outside the mount, which may copy such
	// a page now and the new first page later.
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
	// A rollback does not write the first page if that page's record in the journal was
	// not synced yet.
	freePagesMayDiffer := restoredFirst || wasDatabase && writer == connection
	// Reading the free list may fetch pages from the remote, so it is put off until a page
	// differs.
	free := sync.OnceValue(func() *roaring.Bitmap {
		leaves := roaring.New()
		if freePagesMayDiffer && sqlite.FreeLeaves(before, h, leaves.Add) != nil {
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
func (f *databaseFile) firstPages() (before, now []byte, err error) {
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

// counterChanged reports whether the open transaction has changed SQLite's change counter.
// SQLite changes the counter only when it is committing.
func (f *databaseFile) counterChanged() bool {
	last := f.lastCommit()
	defer last.view.Close()
	same, err := comparer(last, f, 4)(sqlite.CounterAt)
	return !same && err == nil
}

// matchesLastCommit reports whether the write has the same bytes as the last commit has at
// that offset.
func (f *databaseFile) matchesLastCommit(c change) bool {
	last := f.lastCommit()
	defer last.view.Close()
	return c.matches(last)
}

// matches reports whether content already has the write's bytes at the write's offset.
func (c change) matches(content io.ReaderAt) bool {
	found, err := readUpTo(content, make([]byte, len(c.data)), c.offset)
	return err == nil && bytes.Equal(found, c.data)
}

// switchesToWAL reports whether the change is the header write that puts a database in WAL
// mode. Restoring a backup of a WAL database writes such a header too, but it also changes
// the schema cookie.
func (f *databaseFile) switchesToWAL(c change) bool {
	h, ok := sqlite.ParseHeader(c.data)
	if c.offset != 0 || !ok || !h.WALMode() {
		return false
	}
	old, _, _ := readHeader(f)
	return !old.WALMode() && old.Number(sqlite.CookieAt) == h.Number(sqlite.CookieAt)
}

// databaseLength returns the database's length according to its header, if the header has
// a valid page count.
func (f *databaseFile) databaseLength() (int64, bool) {
	h, ok, _ := readHeader(f)
	length, known := h.Length()
	return length, ok && known
}

// shrunkLength returns the database's new length and true, if the open transaction has
// shrunk the database but has not truncated the file yet.
func (f *databaseFile) shrunkLength() (int64, bool) {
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

// minLength returns the file's length without preallocated space.
func (f *databaseFile) minLength() int64 {
	if length, known := f.databaseLength(); known {
		return min(length, f.length())
	}
	return f.length()
}

// sameAsLastCommit reports whether the open transaction changes no byte. After a read
// error it reports false.
func sameAsLastCommit(volume Volume) bool {
	view := volume.View()
	defer view.Close()
	if view.Length() != volume.Length() {
		return false
	}
	same, _ := samePages(view, volume, volume.UncommittedPages())
	return same
}

// samePages reports whether a and b have the same bytes in the given 4 KiB pages.
func samePages(a, b io.ReaderAt, pages *roaring.Bitmap) (bool, error) {
	same := comparer(a, b, graft.PageSize)
	for page := range roaring.Values(pages) {
		if equal, err := same(pageset.Index(page).Offset()); !equal {
			return false, err
		}
	}
	return true, nil
}
