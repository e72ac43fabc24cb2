package bucket

import (
	"bytes"
	"cmp"
	"slices"
	"sync"

	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format"
)

const (
	// maxFetch is the most bytes that one request reads. It fits a whole segment.
	maxFetch      = 4<<20 + 512<<10
	fetchesAtOnce = 16
	// maxSkip is the largest gap between two frames that is read and discarded to
	// save a request.
	maxSkip = 32 << 10
	// A response is checked and delivered in portions that fit the processor's
	// cache. A small portion is large enough for any single frame.
	smallPortion = 72 << 10
	maxPortion   = 272 << 10
)

// A fetch is the extents that one ranged read of a segment serves, in the order of
// their frames.
type fetch []format.Extent

func (f fetch) segment() remote.SegmentID { return f[0].Frame.Segment.ID }

func (f fetch) start() uint32 { return f[0].Frame.Offset }

func (f fetch) end() uint32 { return f[len(f)-1].Frame.End() }

func (f fetch) isSmall() bool { return f.end()-f.start() <= smallPortion }

// portion returns the first extents whose frames end within size bytes of offset.
func (f fetch) portion(offset uint32, size int) fetch {
	n := 1
	for n < len(f) && int(f[n].Frame.End()-offset) <= size {
		n++
	}
	return f[:n]
}

// bytesOf returns a frame's bytes, given the bytes b of the whole fetch.
func (f fetch) bytesOf(frame format.FrameRef, b []byte) []byte {
	return b[frame.Offset-f.start() : frame.End()-f.start()]
}

// planFetches sorts the extents, and groups those whose frames are close together.
func planFetches(extents []format.Extent) []fetch {
	slices.SortFunc(extents, func(a, b format.Extent) int {
		return cmp.Or(bytes.Compare(a.Frame.Segment.ID[:], b.Frame.Segment.ID[:]),
			cmp.Compare(a.Frame.Offset, b.Frame.Offset), cmp.Compare(a.First, b.First))
	})
	var fetches []fetch
	start := 0
	for i := 1; i <= len(extents); i++ {
		if i < len(extents) {
			first := extents[start].Frame
			last := extents[i-1].Frame
			next := extents[i].Frame
			near := next.Offset >= last.End() && next.Offset-last.End() <= maxSkip && next.End()-first.Offset <= maxFetch
			if next == last || next.Segment == last.Segment && near {
				continue
			}
		}
		fetches = append(fetches, extents[start:i])
		start = i
	}
	return fetches
}

var framePool = sync.Pool{New: func() any { return new(format.Frame) }}

// intact reports whether every frame in b has the right checksum.
func (f fetch) intact(b []byte) bool {
	for i, e := range f {
		if (i == 0 || e.Frame != f[i-1].Frame) && !e.Frame.Intact(f.bytesOf(e.Frame, b)) {
			return false
		}
	}
	return true
}

// decode calls each for the pages of the extents, whose frames are in b.
func (f fetch) decode(b []byte, each func(remote.Page) error) error {
	frame := framePool.Get().(*format.Frame)
	defer framePool.Put(frame)
	for i, e := range f {
		if i == 0 || e.Frame != f[i-1].Frame {
			if err := frame.Decode(e.Frame, f.bytesOf(e.Frame, b)); err != nil {
				return err
			}
		}
		for page := e.First; page < e.End; page++ {
			data, err := frame.Page(pageset.Index(page))
			if err == nil {
				err = each(remote.Page{Index: pageset.Index(page), Data: data})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
