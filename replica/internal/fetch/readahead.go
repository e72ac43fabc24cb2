package replica

import (
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// Read-ahead starts once a stream has shown this many reads and pages, which
// random reads do not reach by chance. Its window is twice what the stream has
// read, up to maxWindow pages.
const (
	streamReads = 3
	streamPages = 32
	maxWindow   = aheadBudget / graft.PageSize * 3 / 4
)

// A stream is a sequence of reads that follow each other, upwards or, as when a
// b-tree is walked from its end, downwards.
type stream struct {
	first, end uint64 // the latest read
	// ahead is where the fetches have got to, in the stream's direction.
	ahead uint64
	down  bool
	reads int
	pages uint64
	used  uint64
}

// streams follows the most recent streams of a volume.
type streams struct {
	all   [16]stream
	clock uint64
}

// follow returns the stream that a read continues or begins. The kernel's own
// read-ahead may arrive a little out of order, so a stream that is under way
// keeps its direction.
func (s *streams) follow(first, end uint64) *stream {
	s.clock++
	slack := 2 * (end - first)
	found := &s.all[0]
	for i := range s.all {
		c := &s.all[i]
		if c.reads > 0 && first <= c.end+slack && c.first <= end+slack {
			if c.pages < streamPages || c.reads < streamReads {
				c.down = first < c.first
				c.ahead = first
			}
			if c.down == (first < c.first) && first != c.first {
				c.first, c.end, c.pages = first, end, c.pages+end-first
			}
			c.reads, c.used = c.reads+1, s.clock
			return c
		}
		if c.used < found.used {
			found = c
		}
	}
	*found = stream{first: first, end: end, reads: 1, pages: end - first, used: s.clock}
	return found
}

// usage remembers which pages were read since they last changed.
type usage struct {
	once, again          *roaring.Bitmap
	hits, misses, mended uint64 // in pages
	// follows says that the latest remote commit was another client's, and
	// changed pages that were in use.
	follows bool
}

func (u *usage) add(first, end uint64) {
	if u.once.IntersectsWithInterval(first, end) {
		u.again.AddRange(first, end)
	}
	u.once.AddRange(first, end)
}

func (u *usage) forget(first, end uint64) {
	u.once.RemoveRange(first, end)
	u.again.RemoveRange(first, end)
}

// noteRead counts a read, and fetches ahead of it if it is sequential.
func (v *Volume) noteRead(first, end uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.use.add(first, end)
	s := v.streams.follow(first, end)
	if s.reads < streamReads || s.pages < streamPages || v.unusable != nil {
		return
	}
	window := min(2*s.pages, maxWindow, uint64(v.store.cacheSize.Load())/graft.PageSize/2)
	step := min(max(window/2, 1), fetchPages)
	if s.down {
		for s.ahead = min(s.ahead, s.first); s.ahead > 0 && s.first-s.ahead+step <= window; s.ahead -= min(step, s.ahead) {
			if !v.fetchAheadLocked(s.ahead-min(step, s.ahead), s.ahead) {
				return
			}
		}
		return
	}
	for s.ahead = max(s.ahead, s.end); s.ahead+step <= s.end+window && s.ahead < pageset.Count(v.length); {
		next := min(s.ahead+step, (s.ahead/fetchPages+1)*fetchPages)
		if !v.fetchAheadLocked(s.ahead, next) {
			return
		}
		s.ahead = next
	}
}

// fetchAheadLocked reports whether the budget had room.
func (v *Volume) fetchAheadLocked(first, end uint64) bool {
	f, err := v.absentFetchLocked(first, end)
	if f == nil {
		return err == nil
	}
	f.ahead = true
	if !v.store.aheadBudget.TryAcquire(f.size()) {
		return false
	}
	v.startLocked(f)
	return true
}

// absentFetchLocked returns a fetch, not yet started, of the newest commit's pages
// from first up to end that are neither here nor on their way; nil for none.
func (v *Volume) absentFetchLocked(first, end uint64) (*fetch, error) {
	absent := pageset.Within(v.present, first, end)
	absent.AndNot(v.dirty)
	for _, f := range v.fetches {
		absent.AndNot(f.current)
	}
	err := v.table.visit(first, end, func(_ chunkID, rs runs) {
		for _, r := range rs {
			absent.RemoveRange(uint64(r.first), r.end())
		}
	})
	if err != nil || absent.IsEmpty() {
		return nil, err
	}
	f := newFetch(v.base)
	f.pages, f.current = absent, absent.Clone()
	return f, nil
}
