package format

import (
	"encoding/binary"
	"errors"
	"math"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format/pb"
)

// A Span is the pages from First up to, but not including, End.
type Span struct{ First, End uint64 }

// Len returns how many pages the span has.
func (s Span) Len() uint64 { return s.End - s.First }

// Content says what the pages of an extent hold.
type Content uint8

// The kinds of content.
const (
	Hole Content = iota
	Lost
	Data
)

// A SegmentRef names a segment, and says how many pages it holds in all.
type SegmentRef struct {
	ID    remote.SegmentID
	Pages uint32
}

// A FrameRef is the place of a frame.
type FrameRef struct {
	Segment        SegmentRef
	Offset, Length uint32
}

// End returns the offset that follows the frame.
func (f FrameRef) End() uint32 { return f.Offset + f.Length }

// An Extent is a run of pages that one commit last changed. A list of extents is in
// ascending order and has no overlaps.
type Extent struct {
	Span
	LSN graft.LSN
	// Frame holds the pages, perhaps among others, if Content is Data.
	Frame   FrameRef
	Content Content
}

// A list of extents is a stream of varints. Each extent gives only what differs
// from the one before, so a volume written in order costs two or three bytes
// a frame:
//
//	head             (pages - 1) << 4 | place << 2 | hasLSN | hasGap
//	gap              if hasGap: the pages skipped since the last extent
//	lsn              if hasLSN
//	placeNext:       the change in length, signed; the frame follows the last
//	placeSame:       nothing; the frame is the last one
//	placeAt:         the segment's number in the table, offset, length
//	placeNone:       0 for a hole, 1 for lost pages
const (
	hasGap = 1 << 0
	hasLSN = 1 << 1

	placeNext = 0 << 2
	placeSame = 1 << 2
	placeAt   = 2 << 2
	placeNone = 3 << 2
	placeMask = 3 << 2

	countShift = 4
)

func encodeExtents(extents []Extent) *pb.Extents {
	var (
		out     pb.Extents
		numbers = map[SegmentRef]uint64{}
		last    Extent
		frame   FrameRef
		fields  []byte
	)
	for _, e := range extents {
		head := (e.Len() - 1) << countShift
		fields = fields[:0]
		if e.First != last.End {
			head |= hasGap
			fields = binary.AppendUvarint(fields, e.First-last.End)
		}
		if e.LSN != last.LSN {
			head |= hasLSN
			fields = binary.AppendUvarint(fields, uint64(e.LSN))
		}
		switch {
		case e.Content != Data:
			head |= placeNone
			fields = append(fields, byte(e.Content))
		case e.Frame == frame:
			head |= placeSame
		case e.Frame.Segment == frame.Segment && e.Frame.Offset == frame.End():
			head |= placeNext
			fields = binary.AppendVarint(fields, int64(e.Frame.Length)-int64(frame.Length))
		default:
			n, known := numbers[e.Frame.Segment]
			if !known {
				n = uint64(len(numbers))
				numbers[e.Frame.Segment] = n
				out.SegmentIds = append(out.SegmentIds, e.Frame.Segment.ID[:]...)
				out.SegmentPages = append(out.SegmentPages, e.Frame.Segment.Pages)
			}
			head |= placeAt
			fields = binary.AppendUvarint(fields, n)
			fields = binary.AppendUvarint(fields, uint64(e.Frame.Offset))
			fields = binary.AppendUvarint(fields, uint64(e.Frame.Length))
		}
		out.Stream = append(binary.AppendUvarint(out.Stream, head), fields...)
		if last = e; e.Content == Data {
			frame = e.Frame
		}
	}
	return &out
}

var errExtents = errors.New("its list of pages is malformed")

// varints reads a stream. It sets bad when a number is truncated or above its limit.
type varints struct {
	rest []byte
	bad  bool
}

func (v *varints) next(limit uint64) uint64 {
	n, size := binary.Uvarint(v.rest)
	if size <= 0 || n > limit {
		v.rest = nil
		v.bad = true
		return 0
	}
	v.rest = v.rest[size:]
	return n
}

func (v *varints) nextSigned(limit uint64) int64 {
	n := v.next(2 * limit)
	return int64(n>>1) ^ -int64(n&1)
}

func decodeSegmentTable(in *pb.Extents) ([]SegmentRef, error) {
	ids := in.GetSegmentIds()
	pages := in.GetSegmentPages()
	if len(ids) != 16*len(pages) {
		return nil, errExtents
	}
	table := make([]SegmentRef, len(pages))
	for i := range table {
		table[i].Pages = pages[i]
		if table[i].ID.UnmarshalBinary(ids[16*i:][:16]) != nil || table[i].ID.IsZero() {
			return nil, errExtents
		}
	}
	return table, nil
}

func decodeExtents(in *pb.Extents) ([]Extent, error) {
	table, err := decodeSegmentTable(in)
	if err != nil {
		return nil, err
	}
	var (
		extents []Extent
		last    Extent
		frame   FrameRef
	)
	for stream := (varints{rest: in.GetStream()}); len(stream.rest) > 0; {
		head := stream.next(math.MaxUint64)
		e := Extent{Span: Span{First: last.End}, LSN: last.LSN, Content: Data}
		if head&hasGap != 0 {
			e.First += stream.next(pageset.End)
		}
		e.End = e.First + head>>countShift + 1
		if head&hasLSN != 0 {
			e.LSN = graft.LSN(stream.next(math.MaxUint64))
		}
		switch head & placeMask {
		case placeNone:
			e.Content = Content(stream.next(uint64(Lost)))
		case placeNext:
			frame.Offset = frame.End()
			frame.Length = uint32(int64(frame.Length) + stream.nextSigned(maxFrameSize))
		case placeAt:
			n := stream.next(math.MaxUint32)
			if n >= uint64(len(table)) {
				return nil, errExtents
			}
			frame = FrameRef{table[n], uint32(stream.next(maxSegmentSize)), uint32(stream.next(maxFrameSize))}
		}
		if e.Content == Data {
			e.Frame = frame
			if !frame.valid() || e.Len() > MaxFramePages {
				return nil, errExtents
			}
		}
		if stream.bad || e.End > pageset.End {
			return nil, errExtents
		}
		extents = append(extents, e)
		last = e
	}
	return extents, nil
}

func (f FrameRef) valid() bool {
	return !f.Segment.ID.IsZero() && f.Length >= minFrameSize && f.Length <= maxFrameSize && f.End() <= maxSegmentSize
}
