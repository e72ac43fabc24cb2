package server

import (
	"bytes"
	"cmp"
	"context"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"graft"
	"graft/internal/remote"
	"graft/internal/server/format"
)

const (
	// maxFetch and fetchesAtOnce bound the memory of one call.
	maxFetch      = 2<<20 + smallFetch // 2 MiB of pages, wherever they begin in a frame
	fetchesAtOnce = 12
	// maxSkip is how many unwanted bytes between two frames are worth a request.
	maxSkip = 32 << 10
	// smallFetch holds any one frame.
	smallFetch = 72 << 10
)

// MaxReadAhead is the most bytes that one ReadPages holds at a time.
const MaxReadAhead = fetchesAtOnce * maxFetch

// A fetch is one ranged read, for extents in the order of their frames.
type fetch []format.Extent

func (f fetch) segment() remote.SegmentID { return f[0].Frame.Segment.ID }

func (f fetch) start() uint32 { return f[0].Frame.Offset }

func (f fetch) bytesOf(frame format.FrameRef, b []byte) []byte {
	return b[frame.Offset-f.start() : frame.End()-f.start()]
}

// planFetches sorts the extents, and groups those that lie close together.
func planFetches(extents []format.Extent) []fetch {
	slices.SortFunc(extents, func(a, b format.Extent) int {
		return cmp.Or(bytes.Compare(a.Frame.Segment.ID[:], b.Frame.Segment.ID[:]),
			cmp.Compare(a.Frame.Offset, b.Frame.Offset), cmp.Compare(a.First, b.First))
	})
	var fetches []fetch
	start := 0
	for i := 1; i <= len(extents); i++ {
		if i < len(extents) {
			first, last, next := extents[start].Frame, extents[i-1].Frame, extents[i].Frame
			near := next.Offset >= last.End() && next.Offset-last.End() <= maxSkip && next.End()-first.Offset <= maxFetch
			if next == last || next.Segment == last.Segment && near {
				continue
			}
		}
		fetches, start = append(fetches, extents[start:i]), i
	}
	return fetches
}

var frames = sync.Pool{New: func() any { return new(format.Frame) }}

// fetchBuffers has a pool for smallFetch and for each doubling of it, so that
// many small fetches do not each hold the memory of a large one.
var fetchBuffers [6]sync.Pool

// fetchBuffer returns at least size bytes, and the pool to give them back to.
func fetchBuffer(size uint32) (*[]byte, *sync.Pool) {
	class := bits.Len32((size - 1) / smallFetch)
	pool := &fetchBuffers[class]
	if buffer, ok := pool.Get().(*[]byte); ok {
		return buffer, pool
	}
	return new(make([]byte, min(smallFetch<<class, maxFetch))), pool
}

// readExtents passes on the pages of extents that hold data, one call at a
// time, and returns how many bytes it read. It reorders the extents.
func (s *Server) readExtents(ctx context.Context, extents []format.Extent, each func(remote.Page) error) (int64, error) {
	var (
		total   atomic.Int64
		calling sync.Mutex
	)
	fetches := planFetches(extents)
	err := inParallel(ctx, len(fetches), fetchesAtOnce, func(ctx context.Context, i int) error {
		f := fetches[i]
		size := f[len(f)-1].Frame.End() - f.start()
		buffer, pool := fetchBuffer(size)
		defer pool.Put(buffer)
		b := (*buffer)[:size]
		if err := s.fill(ctx, f, b); err != nil {
			return err
		}
		total.Add(int64(size))
		return f.decode(b, func(page remote.Page) error {
			calling.Lock()
			defer calling.Unlock()
			return each(page)
		})
	})
	return total.Load(), err
}

// fill reads a fetch from the cache or the store.
func (s *Server) fill(ctx context.Context, f fetch, b []byte) error {
	if s.segments.read(f.segment(), int64(f.start()), b) && f.intact(b) {
		s.cacheHits.Add(1)
		return nil
	}
	s.cacheMisses.Add(1)
	key := format.SegmentKey(f.segment())
	if err := s.store.GetRange(ctx, key, int64(f.start()), b); err != nil {
		return needed(key, err)
	}
	s.segments.write(f.segment(), int64(f.start()), b)
	return nil
}

// CacheReads returns how many reads of segments the cache served, and how many
// went to the store.
func (s *Server) CacheReads() (hits, misses uint64) { return s.cacheHits.Load(), s.cacheMisses.Load() }

func (f fetch) intact(b []byte) bool {
	for i, e := range f {
		if (i == 0 || e.Frame != f[i-1].Frame) && !e.Frame.Intact(f.bytesOf(e.Frame, b)) {
			return false
		}
	}
	return true
}

func (f fetch) decode(b []byte, each func(remote.Page) error) error {
	frame := frames.Get().(*format.Frame)
	defer frames.Put(frame)
	for i, e := range f {
		if i == 0 || e.Frame != f[i-1].Frame {
			if err := frame.Decode(e.Frame, f.bytesOf(e.Frame, b)); err != nil {
				return err
			}
		}
		for page := e.First; page < e.End; page++ {
			data, err := frame.Page(graft.PageIndex(page))
			if err == nil {
				err = each(remote.Page{Index: graft.PageIndex(page), Data: data})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
