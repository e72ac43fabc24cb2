package replica

import (
	"slices"

	"graft/remote"
	"graft/replica/internal/record"
)

// A Staging holds pages of a content that the volume is about to get, so that
// they need not be fetched afterwards. It is cache: what it lacks is fetched.
type Staging struct {
	v *Volume
	// The volume's mu guards these.
	pages pageMap
	room  int64 // in pages
}

// NewStaging returns an empty Staging, which the caller must close.
func (v *Volume) NewStaging() *Staging {
	// The rest of the cache is for the files' own overhead. The rest of the disk
	// may be needed by a remote on it.
	room := min(v.store.cacheSize.Load()/10*9, v.store.space.free()/4)
	return &Staging{v: v, pages: pageMap{files: &v.files}, room: room / record.PageSize}
}

// Add keeps as many of the pages as fit, and reports whether more would.
func (s *Staging) Add(pages []remote.Page) bool {
	if s.v.store.space.shortage() > 0 {
		s.Close()
	}
	for part := range slices.Chunk(pages, deliveryPages) {
		if !s.add(part) {
			return false
		}
	}
	return true
}

func (s *Staging) add(d delivery) bool {
	s.v.mu.Lock()
	defer s.v.mu.Unlock()
	d = d[:min(int64(len(d)), s.room)]
	s.room -= int64(len(d))
	err := s.v.cacheLocked(d, func(r run) error {
		s.pages.put(r)
		return nil
	})
	return err == nil && s.room > 0
}

// moveLocked makes the pages a part of a pull to the content that they are of.
func (s *Staging) moveLocked(p *pending) {
	for _, rs := range s.pages.chunks {
		for _, r := range rs {
			p.staged.put(r)
			p.Changed.AddRange(uint64(r.first), r.end())
			p.Data.AddRange(uint64(r.first), r.end())
		}
	}
	s.pages.reset()
}

// Close lets go of the pages that no Replace has taken.
func (s *Staging) Close() {
	s.v.mu.Lock()
	defer s.v.mu.Unlock()
	s.pages.reset()
	s.room = 0
}
