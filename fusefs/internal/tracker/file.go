package tracker

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/sqlite"
	"graft/internal/pageset"
)

// A file is the volume's file as programs see it. That is the volume with its
// open transaction, unless its appearance says otherwise. Reads may come at any
// time; all else is for the tracker's events.
type file struct {
	volume  Volume
	effects *Effects

	now atomic.Pointer[appearance]
	// committed is the appearance that goes with the last commit.
	committed appearance
	// sawHeader says that the file's start, as last read or written, was SQLite's
	// header. SQLite does one of those first, so this needs no fetch of its own.
	sawHeader, sawWALMode atomic.Bool
}

// An appearance is how the file differs from the volume. It does not change
// once it is shown.
type appearance struct {
	// overlay stands in for the volume while a WAL is followed.
	overlay *overlay
	patch   *headerPatch
	// length stands in for the volume's, if hasLength is set. SQLite may keep
	// room after a database's last page, and map it, but that is worth no
	// commit. The open transaction is empty meanwhile.
	length    int64
	hasLength bool
}

func newFile(volume Volume, effects *Effects) *file {
	f := &file{volume: volume, effects: effects}
	f.show(appearance{})
	return f
}

func (f *file) show(a appearance) { f.now.Store(&a) }

func (f *file) isDatabase() bool { return f.sawHeader.Load() }

func (f *file) showsVolume() bool {
	a := f.now.Load()
	return a.overlay == nil && !a.hasLength
}

func (f *file) length() int64 {
	for {
		a := f.now.Load()
		switch {
		case a.overlay != nil:
			return a.overlay.size()
		case a.hasLength:
			return a.length
		}
		if length := f.volume.Length(); f.now.Load() == a {
			return length
		}
	}
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	for {
		a := f.now.Load()
		n, err := a.read(f.volume, p, offset)
		if f.now.Load() != a {
			continue
		}
		if offset == 0 && n >= sqlite.HeaderSize {
			f.noteHeader(p[:n])
		}
		return n, err
	}
}

func (f *file) noteHeader(start []byte) {
	h, ok := sqlite.ParseHeader(start)
	f.sawHeader.Store(ok)
	f.sawWALMode.Store(ok && h.WALMode())
}

func (a *appearance) read(content io.ReaderAt, p []byte, offset int64) (n int, err error) {
	switch {
	case a.overlay != nil:
		n, err = a.overlay.ReadAt(p, offset)
	case a.hasLength:
		n = int(max(0, min(int64(len(p)), a.length-offset)))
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
	a.patch.apply(p[:n], offset)
	return n, err
}

// apply makes a change in the open transaction.
func (f *file) apply(c change) (int, error) {
	if err := f.adoptLength(); err != nil {
		return 0, err
	}
	n, err := c.applyTo(f.volume)
	if err == nil || n > 0 {
		f.noteChange(c)
	}
	return n, err
}

// adoptLength gives the open transaction the length that is shown.
func (f *file) adoptLength() error {
	a := *f.now.Load()
	if !a.hasLength {
		return nil
	}
	if err := f.volume.Truncate(a.length); err != nil {
		return err
	}
	a.hasLength = false
	f.show(a)
	return nil
}

// applyToOverlay makes a checkpoint's change, which no commit will have.
func (f *file) applyToOverlay(c change) (n int, err error) {
	o := f.now.Load().overlay
	if c.kind == truncateChange {
		o.resize(c.offset)
		return 0, nil
	}
	n, err = o.WriteAt(c.data, c.offset)
	if n > 0 {
		f.noteChange(c)
		f.committed.patch = f.now.Load().patch
	}
	return n, err
}

func (f *file) noteChange(c change) {
	if !c.touchesHeader() {
		return
	}
	if c.offset == 0 && (c.kind != writeChange || len(c.data) >= sqlite.HeaderSize) {
		f.noteHeader(c.data)
	}
	if a := *f.now.Load(); a.patch.hides() {
		a.patch = a.patch.overwritten()
		f.show(a)
	}
}

func (f *file) commit(note []byte) error {
	if err := f.volume.Commit(note); err != nil {
		return err
	}
	f.committed = *f.now.Load()
	return nil
}

// commitDatabase commits a transaction of SQLite's. That cuts a database which
// has shrunk only after the commit point, so the commit is cut here, and the
// file keeps its length until SQLite sets it.
func (f *file) commitDatabase() error {
	if length, shrunk := f.shrunkLength(); shrunk {
		f.showLength(f.length())
		if err := f.volume.Truncate(length); err != nil {
			return err
		}
		f.outdateRoom()
	}
	return f.commit(nil)
}

// outdateRoom says that the pages after the volume's end read as zeros from now
// on. If the kernel kept their old bytes, a pull that brings zeros would leave them.
func (f *file) outdateRoom() {
	if end, length := f.volume.Length(), f.length(); length > end {
		room := roaring.New()
		room.AddRange(uint64(pageset.At(end)), pageset.Count(length))
		f.effects.outdate(room)
	}
}

func (f *file) showLength(length int64) {
	a := *f.now.Load()
	a.length = length
	a.hasLength = true
	f.show(a)
}

// keepRoom sets a length that the volume fits in, with no commit.
// The open transaction must be empty.
func (f *file) keepRoom(length int64) {
	f.showLength(length)
	f.settle(*f.now.Load())
}

// drop goes back to the last commit.
func (f *file) drop() { f.dropTo(f.committed) }

// dropKeepingLength is drop after SQLite has rolled back, and set the length itself.
func (f *file) dropKeepingLength() {
	a := f.committed
	a.length = f.length()
	a.hasLength = true
	f.dropTo(a)
}

func (f *file) dropTo(a appearance) {
	if f.volume.Uncommitted() {
		f.effects.outdate(f.volume.UncommittedPages())
	}
	if a.hasLength {
		f.showLength(a.length)
	}
	f.volume.Rollback()
	f.settle(a)
}

// settle shows the appearance as that of the last commit.
func (f *file) settle(a appearance) {
	a.hasLength = a.hasLength && a.length != f.volume.Length()
	f.committed = a
	f.show(a)
}

// readUpTo returns the part of buf that the file fills.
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
