//go:build linux

package fusefs

import (
	"errors"
	"io"
	"os"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/replica"
)

// A shown is the database file while a WAL is followed: the commit at which
// the WAL began, and what checkpoints have written since. The volume itself
// runs ahead, which older readers must not see.
type shown struct {
	view    *replica.View
	overlay *os.File

	mu     sync.Mutex       // guards the rest
	slots  map[uint32]int64 // where in overlay the written pages lie
	end    int64            // of those slots
	length int64
	intact int64 // how much of view no truncation has cut
}

func newShown(view *replica.View, overlay *os.File) *shown {
	return &shown{view: view, overlay: overlay, slots: map[uint32]int64{}, length: view.Length(), intact: view.Length()}
}

func (s *shown) size() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.length
}

func (s *shown) resize(length int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if length < s.length {
		for page := range s.slots {
			if pageset.Index(page).Offset() >= length {
				delete(s.slots, page)
			}
		}
	}
	s.length, s.intact = length, min(s.intact, length)
}

// differing returns at least the pages that are not as in the volume.
func (s *shown) differing() *roaring.Bitmap {
	pages := s.view.Changed()
	s.mu.Lock()
	defer s.mu.Unlock()
	for page := range s.slots {
		pages.Add(page)
	}
	return pages
}

func (s *shown) ReadAt(p []byte, offset int64) (int, error) {
	total := int(max(0, min(int64(len(p)), s.size()-offset)))
	for done := 0; done < total; {
		at := offset + int64(done)
		s.mu.Lock()
		slot, written := s.slots[uint32(pageset.At(at))]
		intact, size := s.intact, min(total-done, graft.PageSize-int(at%graft.PageSize))
		for !written && done+size < total {
			if _, written := s.slots[uint32(pageset.At(at+int64(size)))]; written {
				break
			}
			size = min(total-done, size+graft.PageSize)
		}
		s.mu.Unlock()

		piece := p[done : done+size]
		var err error
		if written {
			_, err = s.overlay.ReadAt(piece, slot+at%graft.PageSize)
		} else {
			kept := max(0, min(int64(size), intact-at))
			clear(piece[kept:])
			_, err = s.view.ReadAt(piece[:kept], at)
		}
		if err != nil {
			return 0, err
		}
		done += size
	}
	if total < len(p) {
		return total, io.EOF
	}
	return total, nil
}

// WriteAt is called by one goroutine at a time.
func (s *shown) WriteAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := offset + int64(n)
		index, piece := pageset.At(at), p[n:min(len(p), n+graft.PageSize-int(at%graft.PageSize))]
		page := piece
		if len(piece) < graft.PageSize {
			page = make([]byte, graft.PageSize)
			if _, err := s.ReadAt(page, index.Offset()); err != nil && !errors.Is(err, io.EOF) {
				return n, err
			}
			copy(page[at%graft.PageSize:], piece)
		}
		s.mu.Lock()
		slot, ok := s.slots[uint32(index)]
		if !ok {
			slot, s.end = s.end, s.end+graft.PageSize
		}
		s.mu.Unlock()
		if _, err := s.overlay.WriteAt(page, slot); err != nil {
			return n, err
		}
		n += len(piece)
		s.mu.Lock()
		s.slots[uint32(index)], s.length = slot, max(s.length, offset+int64(n))
		s.mu.Unlock()
	}
	return n, nil
}
