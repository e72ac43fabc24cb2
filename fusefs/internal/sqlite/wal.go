package sqlite

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
)

const (
	walHeaderSize   = 32
	frameHeaderSize = 24
	walMagic        = 0x377f0682 // plus one where checksums are big-endian
	walVersion      = 3007000

	// AllFrames is a limit that no WAL reaches.
	AllFrames = math.MaxUint32

	maxReadSize = 256 << 10
)

// A Salt marks the frames of one generation of a WAL. SQLite starts a new generation, with
// a new salt, each time it reuses the file from the beginning.
type Salt [8]byte

// A Checksum is cumulative: it covers the WAL's header and all frames up to its own.
type Checksum [2]uint32

func (c Checksum) add(b []byte, bigEndian bool) Checksum {
	s0 := c[0]
	s1 := c[1]
	for ; len(b) >= 8; b = b[8:] {
		x := binary.LittleEndian.Uint32(b)
		y := binary.LittleEndian.Uint32(b[4:])
		if bigEndian {
			x = binary.BigEndian.Uint32(b)
			y = binary.BigEndian.Uint32(b[4:])
		}
		s0 += x + s1
		s1 += y + s0
	}
	return Checksum{s0, s1}
}

func readChecksum(b []byte, order binary.ByteOrder) Checksum {
	return Checksum{order.Uint32(b), order.Uint32(b[4:])}
}

// A Cursor is a position between two frames. Its checksum identifies all content before
// that position.
type Cursor struct {
	Salt     Salt
	Frames   uint32
	Checksum Checksum
}

// Bytes encodes the cursor as the salt, followed by the frame count and the two checksum
// words in big-endian order.
func (c Cursor) Bytes() []byte {
	b := append(make([]byte, 0, 20), c.Salt[:]...)
	for _, n := range [...]uint32{c.Frames, c.Checksum[0], c.Checksum[1]} {
		b = binary.BigEndian.AppendUint32(b, n)
	}
	return b
}

// ParseCursor reads what Bytes wrote.
func ParseCursor(b []byte) (Cursor, bool) {
	if len(b) != 20 {
		return Cursor{}, false
	}
	return Cursor{Salt(b), binary.BigEndian.Uint32(b[8:]), readChecksum(b[12:], binary.BigEndian)}, true
}

// A WAL reads a write-ahead log that SQLite may be writing.
type WAL struct {
	// Start is the cursor before the first frame.
	Start    Cursor
	PageSize int64

	file      io.ReaderAt
	bigEndian bool

	// window caches the file's bytes from the offset windowAt. They may be out of date.
	window   []byte
	windowAt int64
}

// Reopen drops the cached frames and reads the header again. It reports whether the header
// is valid.
func (w *WAL) Reopen(file io.ReaderAt) (bool, error) {
	w.window = w.window[:0]
	var b [walHeaderSize]byte
	if ok, err := readFull(file, b[:], 0); !ok {
		return false, err
	}
	magic := binary.BigEndian.Uint32(b[:])
	pageSize := int64(binary.BigEndian.Uint32(b[8:]))
	sum := Checksum{}.add(b[:24], magic&1 == 1)
	if magic&^1 != walMagic || binary.BigEndian.Uint32(b[4:]) != walVersion || !ValidPageSize(pageSize) ||
		sum != readChecksum(b[24:], binary.BigEndian) {
		return false, nil
	}
	w.file = file
	w.bigEndian = magic&1 == 1
	w.PageSize = pageSize
	w.Start = Cursor{Salt: Salt(b[16:]), Checksum: sum}
	return true, nil
}

func (w *WAL) frameSize() int64 { return frameHeaderSize + w.PageSize }

func (w *WAL) frameOffset(frames uint32) int64 { return walHeaderSize + int64(frames)*w.frameSize() }

// frameAt returns the bytes of a frame, counted from zero, or nil past the end of the
// file. Its read-ahead grows with each read, up to maxReadSize.
func (w *WAL) frameAt(frames uint32) ([]byte, error) {
	size := w.frameSize()
	offset := w.frameOffset(frames)
	if offset < w.windowAt || offset+size > w.windowAt+int64(len(w.window)) {
		want := max(min(4*int64(len(w.window)), maxReadSize)/size, 3) * size
		if int64(cap(w.window)) < want {
			w.window = make([]byte, want)
		}
		n, err := w.file.ReadAt(w.window[:want], offset)
		w.window = w.window[:n]
		w.windowAt = offset
		if int64(n) < size {
			if errors.Is(err, io.EOF) {
				err = nil
			}
			return nil, err
		}
	}
	return w.window[offset-w.windowAt:][:size], nil
}

// MayContinue reports whether a frame of this generation may follow c. It reads only the
// frame's header.
func (w *WAL) MayContinue(c Cursor) (bool, error) {
	var header [frameHeaderSize]byte
	ok, err := readFull(w.file, header[:], w.frameOffset(c.Frames))
	return ok && (Salt(header[8:]) == c.Salt || isBlank(header[:])), err
}

type frame struct {
	page  uint32
	pages uint32 // the database's size in a commit frame, and zero in other frames
	data  []byte
}

// next advances c over one frame, if a valid frame follows it.
func (w *WAL) next(c *Cursor) (frame, bool, error) {
	b, err := w.frameAt(c.Frames)
	if b == nil || Salt(b[8:]) != c.Salt {
		return frame{}, false, err
	}
	f := frame{binary.BigEndian.Uint32(b), binary.BigEndian.Uint32(b[4:]), b[frameHeaderSize:]}
	sum := c.Checksum.add(b[:8], w.bigEndian).add(f.data, w.bigEndian)
	if f.page == 0 || sum != readChecksum(b[16:], binary.BigEndian) {
		return frame{}, false, nil
	}
	c.Frames++
	c.Checksum = sum
	return f, true, nil
}

// A Transaction is a run of valid frames that ends in a commit frame.
type Transaction struct {
	Start, End Cursor
	// Length is the size of the database after it, in bytes.
	Length int64
	// LastPage is the number of the page in its commit frame.
	LastPage uint32
}

// Next returns the transaction that follows c, if it ends within the first limit frames of
// the WAL.
func (w *WAL) Next(c Cursor, limit uint32) (Transaction, bool, error) {
	for end := c; end.Frames < limit; {
		f, ok, err := w.next(&end)
		if !ok {
			return Transaction{}, false, err
		}
		if f.pages != 0 {
			return Transaction{c, end, int64(f.pages) * w.PageSize, f.page}, true, nil
		}
	}
	return Transaction{}, false, nil
}

// InferPublished returns how far, starting from c, the transactions must have been
// published. It needs no wal-index: a writer appends only after the last published
// transaction, so every transaction that another one follows was published. Padding (see
// IsPadding) does not count as a following transaction.
func (w *WAL) InferPublished(c Cursor) (Cursor, error) {
	published := c
	start := c
	var previous []byte // the page number and content of the latest commit frame
	for {
		f, ok, err := w.next(&c)
		if !ok {
			return published, err
		}
		if f.pages == 0 {
			continue
		}
		this := append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(f.data)), f.page), f.data...)
		if c.Frames > start.Frames+1 || !bytes.Equal(this, previous) {
			published = start
		}
		start = c
		previous = this
	}
}

// Replay writes the transaction's pages to db. Some of them may lie beyond t.Length. It
// reports false if the frames have been overwritten, and the caller must then discard what
// was written.
func (w *WAL) Replay(t Transaction, db io.WriterAt) (bool, error) {
	c := t.Start
	for c.Frames < t.End.Frames {
		f, ok, err := w.next(&c)
		if !ok {
			return false, err
		}
		if _, err := db.WriteAt(f.data, int64(f.page-1)*w.PageSize); err != nil {
			return false, err
		}
	}
	return c == t.End, nil
}
