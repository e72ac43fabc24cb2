package replica

import (
	"slices"

	"graft/remote"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/fetch"
	"graft/replica/internal/pagetable"
	"graft/replica/internal/record"
)

// A Staging holds pages of the content that a Replace is about to bring in, so
// that they need not be fetched afterwards. It is only a cache, and may hold any
// subset of the pages.
type Staging struct {
	local *localState
	space *diskspace.Monitor

	// localState.mu guards the fields below.
	pages *pagetable.Pinned
	room  int64 // in pages
}

// NewStaging returns an empty Staging, which the caller must close.
func (v *Volume) NewStaging() *Staging { return v.replacer.newStaging() }

func (r *replacer) newStaging() *Staging {
	// A tenth of the cache is left for the files' overhead. Most of the free disk
	// is left too, because a directory remote on the same disk may need it.
	room := min(r.cacheSize.Load()/10*9, r.space.Free()/4)
	return &Staging{local: r.local, space: r.space, pages: r.local.table.NewPinned(), room: room / record.PageSize}
}

// Add keeps as many of the pages as fit, and reports whether there is room for more.
func (s *Staging) Add(pages []remote.Page) bool {
	if s.space.Shortage() > 0 {
		s.Close()
	}
	for batch := range slices.Chunk(pages, fetch.BatchPages) {
		if !s.addBatch(batch) {
			return false
		}
	}
	return true
}

func (s *Staging) addBatch(batch fetch.Batch) bool {
	s.local.mu.Lock()
	defer s.local.mu.Unlock()
	batch = batch[:min(int64(len(batch)), s.room)]
	s.room -= int64(len(batch))
	return s.local.stageLocked(batch, s.pages) == nil && s.room > 0
}

// moveTo hands the pages over to a pull of the content that they belong to. The
// caller holds localState.mu.
func (s *Staging) moveTo(pull *pendingPull) {
	for r := range s.pages.All() {
		pull.staged.Put(r)
		pull.Changed.AddRange(r.Start(), r.End())
		pull.Data.AddRange(r.Start(), r.End())
	}
	s.pages.Clear()
}

// Close frees the pages that no Replace has taken.
func (s *Staging) Close() {
	s.local.mu.Lock()
	defer s.local.mu.Unlock()
	s.pages.Clear()
	s.room = 0
}
