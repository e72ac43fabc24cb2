package format

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format/pb"
)

// A segment holds frames of any number of volumes:
//
//	+----------+---------+-----+---------+--------------------------+------------------+
//	| preamble | frame 0 | ... | frame n | envelope of pb.Directory | its length, 4B   |
//	+----------+---------+-----+---------+--------------------------+------------------+
//	0          8                                                    -4
//
// A reader gets a frame's offset from an extent. The directory lets a segment be checked, or
// salvaged, with no index.
const (
	footerSize     = 4
	maxSegmentSize = 1 << 30
)

// A SegmentWriter builds a segment in memory.
type SegmentWriter struct {
	ref     SegmentRef
	bytes   []byte
	lengths []uint32
}

// NewSegmentWriter starts a segment with a new id, in buffer's memory.
func NewSegmentWriter(buffer []byte) *SegmentWriter {
	return &SegmentWriter{
		ref:   SegmentRef{ID: remote.NewSegmentID()},
		bytes: append(buffer[:0], preamble(kindSegment)...),
	}
}

// Size returns how many bytes the segment has so far.
func (w *SegmentWriter) Size() int { return len(w.bytes) }

// Append adds frames, and returns their places. Their Segment field is not set, as
// it is only known after Finish.
func (w *SegmentWriter) Append(frames *Frames) []FrameRef {
	refs := make([]FrameRef, len(frames.ends))
	start := 0
	for i, end := range frames.ends {
		body := frames.bytes[start:end]
		offset := uint32(len(w.bytes))
		w.bytes = binary.BigEndian.AppendUint32(append(w.bytes, body...), frameChecksum(body, w.ref.ID, offset))
		refs[i] = FrameRef{Offset: offset, Length: uint32(len(body) + checksumSize)}
		w.lengths = append(w.lengths, refs[i].Length)
		start = end
	}
	w.ref.Pages += uint32(frames.pages)
	return refs
}

// Finish returns the whole segment.
func (w *SegmentWriter) Finish() (SegmentRef, []byte) {
	directory := seal(SegmentKey(w.ref.ID), kindDirectory, w.ref.ID, &pb.Directory{FrameLengths: w.lengths})
	return w.ref, binary.BigEndian.AppendUint32(append(w.bytes, directory...), uint32(len(directory)))
}

// CheckSegment checks every byte of a segment, and that it holds the pages of
// the extents.
func CheckSegment(id remote.SegmentID, b []byte, extents []Extent) error {
	key := SegmentKey(id)
	footer := len(b) - footerSize
	if footer < preambleSize || int64(binary.BigEndian.Uint32(b[footer:])) > int64(footer-preambleSize) {
		return Damaged(key, "it is cut short, or its footer is wrong")
	}
	end := footer - int(binary.BigEndian.Uint32(b[footer:]))
	var directory pb.Directory
	if _, err := open(key, kindDirectory, b[end:footer], &directory); err != nil {
		return err
	}
	if !bytes.HasPrefix(b, preamble(kindSegment)) {
		return Damaged(key, "it does not start as a segment does")
	}
	wanted := map[FrameRef][]Span{}
	for _, e := range extents {
		e.Frame.Segment = SegmentRef{ID: id}
		wanted[e.Frame] = append(wanted[e.Frame], e.Span)
	}
	var frame Frame
	ref := FrameRef{Segment: SegmentRef{ID: id}, Length: preambleSize}
	for _, length := range directory.GetFrameLengths() {
		ref.Offset = ref.End()
		ref.Length = length
		if !ref.valid() || int(ref.End()) > end {
			return ref.damaged("has a wrong length")
		}
		if err := frame.check(ref, b[ref.Offset:ref.End()], wanted[ref]); err != nil {
			return err
		}
		delete(wanted, ref)
	}
	if int(ref.End()) != end {
		return Damaged(key, "its frames do not fill it")
	}
	if len(wanted) > 0 {
		return Damaged(key, fmt.Sprintf("it lacks %d frames that are looked for in it", len(wanted)))
	}
	return nil
}

func (f *Frame) check(ref FrameRef, b []byte, wanted []Span) error {
	if err := f.Decode(ref, b); err != nil {
		return err
	}
	for _, span := range wanted {
		for page := span.First; page < span.End; page++ {
			if _, err := f.Page(pageset.Index(page)); err != nil {
				return err
			}
		}
	}
	return nil
}
