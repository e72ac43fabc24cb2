package fetch

import "graft"

// Read-ahead starts once a stream has made minStreamReads reads of minStreamPages
// pages in all, which random reads do not reach by chance. It then fetches up to
// twice as far ahead as the stream has read, and at most maxWindow pages.
const (
	minStreamReads = 3
	minStreamPages = 32
	maxWindow      = AheadBytes / graft.PageSize * 3 / 4
)

// A stream is a sequence of adjacent reads. It ascends, or descends as when a
// b-tree is walked from its end.
type stream struct {
	first, end uint64 // the pages of the latest read
	ahead      uint64 // how far read-ahead has got, in the stream's direction
	descending bool
	reads      int
	pages      uint64
	lastUsed   uint64 // streams.clock at the latest read
}

func (s *stream) isSequential() bool { return s.reads >= minStreamReads && s.pages >= minStreamPages }

// streams tracks the most recently used streams of a volume.
type streams struct {
	all   [16]stream
	clock uint64 // counts reads
}

// addRead returns the stream that a read continues or begins. The kernel's own
// read-ahead may arrive slightly out of order, so a stream keeps its direction
// once it is sequential.
func (ss *streams) addRead(first, end uint64) *stream {
	ss.clock++
	slack := 2 * (end - first)
	oldest := &ss.all[0]
	for i := range ss.all {
		s := &ss.all[i]
		if s.reads > 0 && first <= s.end+slack && s.first <= end+slack {
			if !s.isSequential() {
				s.descending = first < s.first
				s.ahead = first
			}
			if s.descending == (first < s.first) && first != s.first {
				s.first = first
				s.end = end
				s.pages += end - first
			}
			s.reads++
			s.lastUsed = ss.clock
			return s
		}
		if s.lastUsed < oldest.lastUsed {
			oldest = s
		}
	}
	*oldest = stream{first: first, end: end, reads: 1, pages: end - first, lastUsed: ss.clock}
	return oldest
}

// ReadAhead notes a read of the pages in [first, end). If the read continues a
// sequential stream, ReadAhead starts fetches of the pages that come next. They
// stay within the volume's length and half the cache's size, both given in
// pages. The caller holds CacheLock.
func (f *Fetcher) ReadAhead(first, end, volumePages, cachePages uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.streams.addRead(first, end)
	if !s.isSequential() {
		return
	}
	window := min(2*s.pages, maxWindow, cachePages/2)
	step := min(max(window/2, 1), MaxPages)
	if s.descending {
		s.ahead = min(s.ahead, s.first)
		for s.ahead > 0 && s.first-s.ahead+step <= window {
			next := s.ahead - min(step, s.ahead)
			if !f.startAheadLocked(next, s.ahead) {
				return
			}
			s.ahead = next
		}
		return
	}
	s.ahead = max(s.ahead, s.end)
	for s.ahead+step <= s.end+window && s.ahead < volumePages {
		next := min(s.ahead+step, (s.ahead/MaxPages+1)*MaxPages)
		if !f.startAheadLocked(s.ahead, next) {
			return
		}
		s.ahead = next
	}
}

// startAheadLocked fetches the missing pages in [first, end). It returns false if
// it cannot, which usually means that the budget is used up.
func (f *Fetcher) startAheadLocked(first, end uint64) bool {
	job, err := f.planMissingLocked(first, end)
	if job == nil {
		return err == nil
	}
	job.ahead = true
	if !f.opts.Budget.Ahead.TryAcquire(job.size()) {
		return false
	}
	f.startLocked(job)
	return true
}
