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

	largestRead = 256 << 10
)

// A Salt marks the frames of one pass through a WAL.
type Salt [8]byte

// A Checksum covers a WAL from its start.
type Checksum [2]uint32

func (c Checksum) add(b []byte, bigEndian bool) Checksum {
	s0, s1 := c[0], c[1]
	for ; len(b) >= 8; b = b[8:] {
		x, y := binary.LittleEndian.Uint32(b), binary.LittleEndian.Uint32(b[4:])
		if bigEndian {
			x, y = binary.BigEndian.Uint32(b), binary.BigEndian.Uint32(b[4:])
		}
		s0 += x + s1
		s1 += y + s0
	}
	return Checksum{s0, s1}
}

func readChecksum(b []byte, order binary.ByteOrder) Checksum {
	return Checksum{order.Uint32(b), order.Uint32(b[4:])}
}

// A Cursor is a place between two frames, and vouches for all before it.
type Cursor struct {
	Salt     Salt
	Frames   uint32
	Checksum Checksum
}

// Bytes returns the salt, and then the three numbers in big-endian order.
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

	// window has the file's bytes from windowAt, as they were when read.
	window   []byte
	windowAt int64
}

// Reopen reads the header afresh, and forgets all that was read before. It
// reports whether the header is valid.
func (w *WAL) Reopen(file io.ReaderAt) (bool, error) {
	w.window = w.window[:0]
	var b [walHeaderSize]byte
	if ok, err := readFull(file, b[:], 0); !ok {
		return false, err
	}
	magic, pageSize := binary.BigEndian.Uint32(b[:]), int64(binary.BigEndian.Uint32(b[8:]))
	sum := Checksum{}.add(b[:24], magic&1 == 1)
	if magic&^1 != walMagic || binary.BigEndian.Uint32(b[4:]) != walVersion || !ValidPageSize(pageSize) ||
		sum != readChecksum(b[24:], binary.BigEndian) {
		return false, nil
	}
	w.file, w.bigEndian, w.PageSize, w.Start = file, magic&1 == 1, pageSize, Cursor{Salt: Salt(b[16:]), Checksum: sum}
	return true, nil
}

func (w *WAL) frameSize() int64 { return frameHeaderSize + w.PageSize }

func (w *WAL) frameOffset(frames uint32) int64 { return walHeaderSize + int64(frames)*w.frameSize() }

// frameAt returns the bytes of the frame after that many, or nil past the end.
// It reads more at a time the further it goes.
func (w *WAL) frameAt(frames uint32) ([]byte, error) {
	size, offset := w.frameSize(), w.frameOffset(frames)
	if offset < w.windowAt || offset+size > w.windowAt+int64(len(w.window)) {
		want := max(min(4*int64(len(w.window)), largestRead)/size, 3) * size
		if int64(cap(w.window)) < want {
			w.window = make([]byte, want)
		}
		n, err := w.file.ReadAt(w.window[:want], offset)
		w.window, w.windowAt = w.window[:n], offset
		if int64(n) < size {
			if errors.Is(err, io.EOF) {
				err = nil
			}
			return nil, err
		}
	}
	return w.window[offset-w.windowAt:][:size], nil
}

// MayContinue reports, cheaply, whether a frame of this pass may follow c.
func (w *WAL) MayContinue(c Cursor) (bool, error) {
	var header [frameHeaderSize]byte
	ok, err := readFull(w.file, header[:], w.frameOffset(c.Frames))
	return ok && (Salt(header[8:]) == c.Salt || isBlank(header[:])), err
}

type frame struct {
	page  uint32
	pages uint32 // of the database, in a commit frame
	data  []byte
}

// next moves c over a frame, if a valid one follows it.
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
	c.Frames, c.Checksum = c.Frames+1, sum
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

// Next returns the transaction that follows c, if one ends within the limit.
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

// Settled returns how far, from c, the WAL itself shows its transactions to
// have been published: a writer starts only after the last published one. The
// copies of a commit frame with which SQLite may pad a sync show nothing.
func (w *WAL) InferPublished(c Cursor) (Cursor, error) {
	settled, start := c, c
	var previous []byte // the page number and content of the latest commit frame
	for {
		f, ok, err := w.next(&c)
		if !ok {
			return settled, err
		}
		if f.pages == 0 {
			continue
		}
		this := append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(f.data)), f.page), f.data...)
		if c.Frames > start.Frames+1 || !bytes.Equal(this, previous) {
			settled = start
		}
		start, previous = c, this
	}
}

// Replay writes the transaction's pages to the database, some perhaps beyond its
// length. It reports false if the frames have been overwritten, and then what
// it wrote must be dropped.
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
