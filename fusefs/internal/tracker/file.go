package tracker

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
	"graft/internal/pageset"
)

// A databaseFile is the volume's file as programs see it: the volume with its open
// transaction, plus any overrides. Reads and length may run at any time. The other methods
// are called only by events.
type databaseFile struct {
	volume  Volume
	effects *Effects

	// current is replaced as a whole, so that reads need no lock. A read that overlaps
	// a replacement is repeated.
	current atomic.Pointer[overrides]
	// committed are the overrides that belong to the last commit. A rollback restores
	// them.
	committed overrides
	// sawHeader is true if the start of the file, when it was last read or written, was
	// SQLite's header. SQLite always begins by reading or writing the header, so the
	// tracker learns this without fetching a page.
	sawHeader atomic.Bool
	// sawWALMode is true if that header was in WAL mode.
	sawWALMode atomic.Bool
	// journaledWithoutHeader is true if the file has had a valid journal or WAL while
	// it had no SQLite header, as an encrypted database does.
	journaledWithoutHeader bool
}

// overrides are the ways in which the file differs from the volume. A value is never
// changed after it is stored in databaseFile.current.
type overrides struct {
	// overlay, if not nil, is read instead of the volume. It is set in walMode.
	overlay *walOverlay
	// patch, if not nil, changes some fields of SQLite's header.
	patch *headerPatch
	// length replaces the volume's length if hasLength is true. SQLite may preallocate
	// space after a database's last page and map it, but that space is not worth a commit.
	// The open transaction is empty while hasLength is true.
	length    int64
	hasLength bool
}

func newDatabaseFile(volume Volume, effects *Effects) *databaseFile {
	f := &databaseFile{volume: volume, effects: effects}
	f.setOverrides(overrides{})
	return f
}

func (f *databaseFile) setOverrides(o overrides) { f.current.Store(&o) }

func (f *databaseFile) overrides() overrides { return *f.current.Load() }

func (f *databaseFile) patch() *headerPatch { return f.current.Load().patch }

func (f *databaseFile) isDatabase() bool { return f.sawHeader.Load() }

func (f *databaseFile) matchesVolume() bool {
	o := f.current.Load()
	return o.overlay == nil && !o.hasLength
}

func (f *databaseFile) length() int64 {
	for {
		o := f.current.Load()
		switch {
		case o.overlay != nil:
			return o.overlay.size()
		case o.hasLength:
			return o.length
		}
		if length := f.volume.Length(); f.current.Load() == o {
			return length
		}
	}
}

func (f *databaseFile) ReadAt(p []byte, offset int64) (int, error) {
	for {
		o := f.current.Load()
		n, err := o.read(f.volume, p, offset)
		if f.current.Load() != o {
			continue
		}
		if offset == 0 && n >= sqlite.HeaderSize {
			f.noteHeader(p[:n])
		}
		return n, err
	}
}

func (f *databaseFile) noteHeader(start []byte) {
	h, ok := sqlite.ParseHeader(start)
	f.sawHeader.Store(ok)
	f.sawWALMode.Store(ok && h.WALMode())
}

func (f *databaseFile) noteValidJournal() {
	if !f.isDatabase() && f.volume.Length() > 0 {
		f.journaledWithoutHeader = true
	}
}

// read reads content with the overrides applied.
func (o *overrides) read(content io.ReaderAt, p []byte, offset int64) (n int, err error) {
	switch {
	case o.overlay != nil:
		n, err = o.overlay.ReadAt(p, offset)
	case o.hasLength:
		n = int(max(0, min(int64(len(p)), o.length-offset)))
		var data []byte
		data, err = readUpTo(content, p[:n], offset)
		if err != nil {
			return 0, err
		}
		clear(p[len(data):n])
		if n < len(p) {
			err = io.EOF
		}
	default:
		n, err = content.ReadAt(p, offset)
	}
	o.patch.apply(p[:n], offset)
	return n, err
}

// apply makes a change in the open transaction.
func (f *databaseFile) apply(c change) (int, error) {
	if err := f.stageLength(); err != nil {
		return 0, err
	}
	n, err := c.applyTo(f.volume)
	if err == nil || n > 0 {
		f.noteChange(c)
	}
	return n, err
}

// stageLength turns an overridden length into a change in the open transaction.
func (f *databaseFile) stageLength() error {
	o := f.overrides()
	if !o.hasLength {
		return nil
	}
	if err := f.volume.Truncate(o.length); err != nil {
		return err
	}
	o.hasLength = false
	f.setOverrides(o)
	return nil
}

// applyToOverlay makes a change that belongs to a WAL checkpoint. The change is never
// committed, because the volume already has the transactions that it copies.
func (f *databaseFile) applyToOverlay(c change) (n int, err error) {
	overlay := f.current.Load().overlay
	if c.kind == truncateChange {
		overlay.resize(c.offset)
		return 0, nil
	}
	n, err = overlay.WriteAt(c.data, c.offset)
	if n > 0 {
		f.noteChange(c)
		f.committed.patch = f.patch()
	}
	return n, err
}

func (f *databaseFile) noteChange(c change) {
	if !c.touchesHeader() {
		return
	}
	if c.offset == 0 && (c.kind != writeChange || len(c.data) >= sqlite.HeaderSize) {
		f.noteHeader(c.data)
	}
	if o := f.overrides(); o.patch.changesHeader() {
		o.patch = o.patch.overwritten()
		f.setOverrides(o)
	}
}

func (f *databaseFile) commit(note []byte) error {
	if err := f.volume.Commit(note); err != nil {
		return err
	}
	f.committed = f.overrides()
	return nil
}

// commitDatabase commits a transaction of SQLite's. If the database has shrunk, SQLite
// truncates the file only after the commit point. So commitDatabase truncates the commit
// now, and the file keeps its old length until SQLite truncates it.
func (f *databaseFile) commitDatabase() error {
	if length, shrunk := f.shrunkLength(); shrunk {
		f.overrideLength(f.length())
		if err := f.volume.Truncate(length); err != nil {
			return err
		}
		f.invalidatePreallocated()
	}
	return f.commit(nil)
}

// invalidatePreallocated makes the kernel drop the pages after the volume's end, which
// read as zeros from now on. A later pull that brings zeros there does not count them as
// changed, so old bytes would otherwise stay in the kernel's cache.
func (f *databaseFile) invalidatePreallocated() {
	end := f.volume.Length()
	if length := f.length(); length > end {
		pages := roaring.New()
		pages.AddRange(uint64(pageset.At(end)), pageset.Count(length))
		f.effects.invalidate(pages)
	}
}

func (f *databaseFile) overrideLength(length int64) {
	o := f.overrides()
	o.length = length
	o.hasLength = true
	f.setOverrides(o)
}

// setPreallocatedLength sets the file's length without a commit. The length must be at
// least the volume's, and the open transaction must be empty.
func (f *databaseFile) setPreallocatedLength(length int64) {
	f.overrideLength(length)
	f.setCommitted(f.overrides())
}

// rollback drops the open transaction, and returns to the last commit.
func (f *databaseFile) rollback() { f.rollbackTo(f.committed) }

// rollbackKeepingLength drops the open transaction but keeps the file's length. It is used
// after SQLite has rolled back and set the length itself.
func (f *databaseFile) rollbackKeepingLength() {
	o := f.committed
	o.length = f.length()
	o.hasLength = true
	f.rollbackTo(o)
}

func (f *databaseFile) rollbackTo(o overrides) {
	if f.volume.Uncommitted() {
		f.effects.invalidate(f.volume.UncommittedPages())
	}
	if o.hasLength {
		f.overrideLength(o.length)
	}
	f.volume.Rollback()
	f.setCommitted(o)
}

// setCommitted sets the overrides, and makes them the ones that a rollback restores.
func (f *databaseFile) setCommitted(o overrides) {
	o.hasLength = o.hasLength && o.length != f.volume.Length()
	f.committed = o
	f.setOverrides(o)
}

// readUpTo reads into buf, and returns the part that was filled. The end of the file is
// not an error.
func readUpTo(r io.ReaderAt, buf []byte, offset int64) ([]byte, error) {
	n, err := r.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

func readHeader(r io.ReaderAt) (sqlite.Header, bool, error) {
	start, err := readUpTo(r, make([]byte, sqlite.HeaderSize), 0)
	if err != nil {
		return sqlite.Header{}, false, err
	}
	h, ok := sqlite.ParseHeader(start)
	return h, ok, nil
}
