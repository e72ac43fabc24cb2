package format

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/bits"
	"sync"

	"github.com/klauspost/compress/zstd"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// A frame holds a few pages of one volume, and is the smallest unit that is read:
//
//	+-------+---+---------------+--------------------+---------+--------+
//	| codec | n | origin volume | n page indexes, 4B | payload | CRC32C |
//	+-------+---+---------------+--------------------+---------+--------+
//	0       1   2               18                   18+4n     -4
//
// The checksum covers the bytes before it, then the segment's id and the
// frame's offset (4 bytes). So a frame is valid only at its own place. It can be
// moved by computing a new checksum, without decoding it.
const (
	// MaxFramePages is the most pages that a frame can hold.
	MaxFramePages = 16

	frameHeaderSize = 18
	minFrameSize    = frameHeaderSize + 4 + 1 + checksumSize
	maxFrameSize    = frameHeaderSize + MaxFramePages*(4+graft.PageSize) + checksumSize

	codecRaw  = 0
	codecZstd = 1
)

// The options are constant and valid, so neither constructor fails.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(MaxFramePages*graft.PageSize), zstd.WithLowerEncoderMem(true))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true),
			zstd.WithDecoderMaxMemory(MaxFramePages*graft.PageSize))
		return d
	})
)

// Frames is a sequence of encoded frames that are not in a segment yet, and therefore
// have no checksums.
type Frames struct {
	bytes []byte
	ends  []int
	pages int
	// incompressible is set if the last frame did not shrink. Add then samples the next
	// frame before it spends time on compression.
	incompressible bool
}

// Reset empties f and keeps its memory.
func (f *Frames) Reset() { *f = Frames{bytes: f.bytes[:0], ends: f.ends[:0]} }

// Add encodes one frame from ascending pages and their bytes.
func (f *Frames) Add(origin graft.VolumeID, pages []pageset.Index, data []byte) {
	start := len(f.bytes)
	b := append(append(f.bytes, codecZstd, byte(len(pages))), origin[:]...)
	for _, page := range pages {
		b = binary.BigEndian.AppendUint32(b, uint32(page))
	}
	payload := len(b)
	if !f.incompressible || !looksRandom(data) {
		b = encoder().EncodeAll(data, b)
		f.incompressible = len(b)-payload > len(data)-len(data)/32
	}
	if f.incompressible {
		b[start] = codecRaw
		b = append(b[:payload], data...)
	}
	f.bytes = b
	f.ends = append(f.ends, len(b))
	f.pages += len(pages)
}

// looksRandom counts the distinct values among 256 sampled bytes. Random data has
// 162, give or take 5.
func looksRandom(data []byte) bool {
	var seen [4]uint64
	step := len(data)/256 - 1
	for i := range 256 {
		b := data[i*step]
		seen[b>>6] |= 1 << (b & 63)
	}
	values := 0
	for _, word := range seen {
		values += bits.OnesCount64(word)
	}
	return values > 145
}

func frameChecksum(body []byte, segment remote.SegmentID, offset uint32) uint32 {
	place := binary.BigEndian.AppendUint32(segment[:], offset)
	return crc32.Update(crc32.Checksum(body, castagnoli), castagnoli, place)
}

// Intact reports whether b is the frame that belongs at f.
func (f FrameRef) Intact(b []byte) bool {
	end := len(b) - checksumSize
	return len(b) >= minFrameSize && binary.BigEndian.Uint32(b[end:]) == frameChecksum(b[:end], f.Segment.ID, f.Offset)
}

func (f FrameRef) damaged(why string) error {
	return Damaged(SegmentKey(f.Segment.ID), fmt.Sprintf("the frame at %d %s", f.Offset, why))
}

// A Frame is a decoded frame. It can be reused to decode other frames.
type Frame struct {
	ref     FrameRef
	indexes []byte
	data    []byte
	buffer  [MaxFramePages * graft.PageSize]byte
}

// Decode checks and decodes the bytes b, which were read from ref. f may point into b,
// so b must not change while f is in use.
func (f *Frame) Decode(ref FrameRef, b []byte) error {
	f.ref = ref
	f.indexes = nil
	f.data = nil
	if !ref.Intact(b) {
		return ref.damaged("has a wrong checksum")
	}
	codec := b[0]
	count := int(b[1])
	rest := b[frameHeaderSize : len(b)-checksumSize]
	if count == 0 || count > MaxFramePages || len(rest) < 4*count {
		return ref.damaged("has a wrong count of pages")
	}
	data := rest[4*count:]
	switch codec {
	case codecRaw:
	case codecZstd:
		var err error
		if data, err = decoder().DecodeAll(data, f.buffer[:0]); err != nil {
			return ref.damaged("does not decompress: " + err.Error())
		}
	default:
		return needsNewer(SegmentKey(ref.Segment.ID), fmt.Sprintf("uses codec %d", codec))
	}
	if len(data) != count*graft.PageSize {
		return ref.damaged("has a wrong length")
	}
	f.indexes = rest[:4*count]
	f.data = data
	return nil
}

// Page returns the bytes of a page. It fails with graft.ErrDamaged if the frame does not
// hold that page.
func (f *Frame) Page(page pageset.Index) ([]byte, error) {
	for i := range len(f.indexes) / 4 {
		if binary.BigEndian.Uint32(f.indexes[4*i:]) == uint32(page) {
			return f.data[i*graft.PageSize:][:graft.PageSize:graft.PageSize], nil
		}
	}
	return nil, f.ref.damaged(fmt.Sprintf("lacks page %d", page))
}
