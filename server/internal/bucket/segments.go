package server

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format"
)

const (
	// maxFetch is the most bytes of one request: a whole segment.
	maxFetch      = 4<<20 + 512<<10
	fetchesAtOnce = 16
	// maxSkip is how many unwanted bytes between two frames are worth a request.
	maxSkip = 32 << 10
	// An answer is checked and passed on in portions, which stay in the
	// processor's cache. A small one holds any one frame.
	smallPortion = 72 << 10
	maxPortion   = 272 << 10
)

// A fetch is one ranged read, for extents in the order of their frames.
type fetch []format.Extent

func (f fetch) segment() remote.SegmentID { return f[0].Frame.Segment.ID }

func (f fetch) start() uint32 { return f[0].Frame.Offset }

func (f fetch) end() uint32 { return f[len(f)-1].Frame.End() }

func (f fetch) isSmall() bool { return f.end()-f.start() <= smallPortion }

// portion returns the first frames that fit in size bytes from an offset.
func (f fetch) portion(offset uint32, size int) fetch {
	n := 1
	for n < len(f) && int(f[n].Frame.End()-offset) <= size {
		n++
	}
	return f[:n]
}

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

// The buffers of fetches, so that many small ones do not each hold the memory of
// a large one.
var (
	smallPortions = sync.Pool{New: func() any { return new(make([]byte, smallPortion)) }}
	largePortions = sync.Pool{New: func() any { return new(make([]byte, maxPortion)) }}
)

// fetchesCost is the most memory that the fetches hold at a time. Each has a
// buffer, and a frame that is unpacked.
func fetchesCost(fetches []fetch) int64 {
	buffer := int64(maxPortion)
	if !slices.ContainsFunc(fetches, func(f fetch) bool { return !f.isSmall() }) {
		buffer = smallPortion
	}
	return int64(min(len(fetches), fetchesAtOnce)) * (buffer + smallPortion)
}

// readExtents passes on the pages of extents that hold data, one call at a
// time, and returns how many bytes it read. It reorders the extents.
func (s *Server) readExtents(ctx context.Context, extents []format.Extent, each func(remote.Page) error) (int64, error) {
	var (
		total   atomic.Int64
		calling sync.Mutex
	)
	fetches := planFetches(extents)
	giveBack, err := borrow(ctx, fetchesCost(fetches))
	if err != nil {
		return 0, err
	}
	defer giveBack()
	err = inParallel(ctx, len(fetches), fetchesAtOnce, func(ctx context.Context, i int) error {
		return s.readFetch(ctx, fetches[i], &total, func(portion fetch, b []byte) error {
			return portion.decode(b, func(page remote.Page) error {
				calling.Lock()
				defer calling.Unlock()
				return each(page)
			})
		})
	})
	return total.Load(), err
}

// readFetch passes on a fetch in portions: from the cache as far as that has
// them, and then from the store.
func (s *Server) readFetch(ctx context.Context, f fetch, total *atomic.Int64, each func(fetch, []byte) error) error {
	pool := &largePortions
	if f.isSmall() {
		pool = &smallPortions
	}
	buffer := pool.Get().(*[]byte)
	defer pool.Put(buffer)
	segment := f.segment()
	for s.segments != nil {
		portion := f.portion(f.start(), len(*buffer))
		b := (*buffer)[:portion.end()-portion.start()]
		if !s.segments.read(segment, int64(portion.start()), b) || !portion.intact(b) {
			break
		}
		total.Add(int64(len(b)))
		err := each(portion, b)
		if f = f[len(portion):]; err != nil || len(f) == 0 {
			s.cacheHits.Add(1)
			return err
		}
	}
	s.cacheMisses.Add(1)
	var failed error
	key, offset := format.SegmentKey(segment), f.start()
	err := s.store.GetRange(ctx, key, int64(offset), int64(f.end()-offset), func(fill func([]byte) bool) {
		for failed == nil && len(f) > 0 {
			portion := f.portion(offset, len(*buffer))
			b := (*buffer)[:portion.end()-offset] // with the bytes that are skipped before it
			if !fill(b) {
				return
			}
			total.Add(int64(len(b)))
			s.segments.write(segment, int64(offset), b)
			failed = each(portion, b[portion.start()-offset:])
			f, offset = f[len(portion):], portion.end()
		}
	})
	return cmp.Or(failed, needed(key, err))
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
