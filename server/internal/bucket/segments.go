package bucket

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"graft/remote"
	"graft/server/internal/format"
	"graft/server/internal/memory"
	"graft/server/internal/parallel"
)

// Segments reads pages from segments, through an optional cache on disk.
type Segments struct {
	bucket *Bucket
	cache  *SegmentCache

	cacheHits, cacheMisses atomic.Uint64
}

// NewSegments returns a reader of segments. The cache may be nil.
func NewSegments(b *Bucket, cache *SegmentCache) *Segments {
	return &Segments{bucket: b, cache: cache}
}

// AddToCache caches a whole segment that has just been written to the store.
func (s *Segments) AddToCache(id remote.SegmentID, data []byte) { s.cache.write(id, 0, data) }

// CacheReads returns how many fetches the cache served, and how many went to the
// store.
func (s *Segments) CacheReads() (hits, misses uint64) {
	return s.cacheHits.Load(), s.cacheMisses.Load()
}

// There are two sizes of buffer, so that a small fetch does not hold the memory of
// a large one.
var (
	smallPortions = sync.Pool{New: func() any { return new(make([]byte, smallPortion)) }}
	largePortions = sync.Pool{New: func() any { return new(make([]byte, maxPortion)) }}
)

// fetchesCost is the most memory that the fetches hold at a time. Each has a
// buffer and one decoded frame.
func fetchesCost(fetches []fetch) int64 {
	buffer := int64(maxPortion)
	if !slices.ContainsFunc(fetches, func(f fetch) bool { return !f.isSmall() }) {
		buffer = smallPortion
	}
	return int64(min(len(fetches), fetchesAtOnce)) * (buffer + smallPortion)
}

// ReadExtents calls each for every page of the extents, which must all hold data.
// The calls come in any order, but never concurrently. It returns how many bytes it
// read, and it reorders the extents.
func (s *Segments) ReadExtents(ctx context.Context, extents []format.Extent, each func(remote.Page) error) (int64, error) {
	var (
		total   atomic.Int64
		calling sync.Mutex // serializes the calls of each
	)
	fetches := planFetches(extents)
	giveBack, err := memory.Borrow(ctx, fetchesCost(fetches))
	if err != nil {
		return 0, err
	}
	defer giveBack()
	err = parallel.ForEach(ctx, len(fetches), fetchesAtOnce, func(ctx context.Context, i int) error {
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

// readFetch calls each for the portions of a fetch. It reads from the cache up to
// the first portion that is not cached, and the rest from the store.
func (s *Segments) readFetch(ctx context.Context, f fetch, total *atomic.Int64, each func(fetch, []byte) error) error {
	pool := &largePortions
	if f.isSmall() {
		pool = &smallPortions
	}
	buffer := pool.Get().(*[]byte)
	defer pool.Put(buffer)
	segment := f.segment()
	for s.cache != nil {
		portion := f.portion(f.start(), len(*buffer))
		b := (*buffer)[:portion.end()-portion.start()]
		if !s.cache.read(segment, int64(portion.start()), b) || !portion.intact(b) {
			break
		}
		total.Add(int64(len(b)))
		err := each(portion, b)
		f = f[len(portion):]
		if err != nil || len(f) == 0 {
			s.cacheHits.Add(1)
			return err
		}
	}
	s.cacheMisses.Add(1)
	var eachErr error
	key := format.SegmentKey(segment)
	offset := f.start()
	err := s.bucket.store.GetRange(ctx, key, int64(offset), int64(f.end()-offset), func(fill func([]byte) bool) {
		for eachErr == nil && len(f) > 0 {
			portion := f.portion(offset, len(*buffer))
			b := (*buffer)[:portion.end()-offset] // includes the gap before the portion
			if !fill(b) {
				return
			}
			total.Add(int64(len(b)))
			s.cache.write(segment, int64(offset), b)
			eachErr = each(portion, b[portion.start()-offset:])
			f = f[len(portion):]
			offset = portion.end()
		}
	})
	return cmp.Or(eachErr, asMissing(key, err))
}
