package server

import (
	"context"

	"golang.org/x/sync/singleflight"

	"graft/server/internal/format"
)

// A cold reader's first pages each depend on the last, and may each lie in
// another part. So the first miss under a root brings along other parts, up to
// these limits, for no further round trip.
const (
	prefetchBytes = 1280 << 10
	prefetchParts = 64
)

// partCache keeps parts, which never change. A stored part is up to twenty
// times smaller than a decoded one, so many more are kept in that form.
type partCache struct {
	stored  *lru[format.PartID, []byte]
	decoded *lru[format.PartRef, *format.Part]
	// prefetched has the roots under which there has been a miss.
	prefetched *lru[format.RootRef, struct{}]
	fetches    singleflight.Group
}

func newPartCache() *partCache {
	return &partCache{
		stored:     newLRU[format.PartID, []byte](16 << 20),
		decoded:    newLRU[format.PartRef, *format.Part](20 << 20),
		prefetched: newLRU[format.RootRef, struct{}](4096),
	}
}

// loadParts returns some parts of a root, by their numbers.
func (s *Server) loadParts(ctx context.Context, root *format.Root, numbers []int) ([]*format.Part, error) {
	parts := make([]*format.Part, len(numbers))
	return parts, inParallel(ctx, len(numbers), partsAtOnce, func(ctx context.Context, i int) (err error) {
		parts[i], err = s.loadPart(ctx, root, root.Parts[numbers[i]])
		return err
	})
}

func (s *Server) loadPart(ctx context.Context, root *format.Root, ref format.PartRef) (*format.Part, error) {
	if part, ok := s.parts.decoded.get(ref); ok {
		return part, nil
	}
	b, ok := s.parts.stored.get(ref.ID)
	if !ok {
		fetch := s.fetchPart(ref.ID)
		s.prefetch(root)
		select {
		case result := <-fetch:
			if result.Err != nil {
				return nil, result.Err
			}
			b = result.Val.([]byte)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	giveBack, err := borrow(ctx, int64(len(b))*storedByteCost)
	if err != nil {
		return nil, err
	}
	defer giveBack()
	part, err := format.DecodePart(ref, b)
	if err != nil {
		s.parts.stored.remove(ref.ID)
		return nil, err
	}
	s.parts.decoded.put(ref, part, int64(cap(part.Extents)+4)*extentBytes)
	return part, nil
}

// fetchPart serves all who want the part, so no one caller's end stops it.
func (s *Server) fetchPart(id format.PartID) <-chan singleflight.Result {
	key := format.PartKey(id)
	return s.parts.fetches.DoChan(key, func() (any, error) {
		if b, ok := s.parts.stored.get(id); ok {
			return b, nil
		}
		b, err := s.get(s.ctx, key)
		if err == nil {
			s.parts.keep(id, b)
		}
		return b, err
	})
}

func (c *partCache) keep(id format.PartID, b []byte) { c.stored.put(id, b, int64(cap(b))+128) }

func (s *Server) prefetch(root *format.Root) {
	if _, done := s.parts.prefetched.get(root.Ref()); done {
		return
	}
	s.parts.prefetched.put(root.Ref(), struct{}{}, 1)
	budget := uint64(prefetchBytes)
	for _, ref := range root.Parts[:min(len(root.Parts), prefetchParts)] {
		if ref.Size <= budget {
			budget -= ref.Size
			s.fetchPart(ref.ID)
		}
	}
}
