package bucket

import (
	"context"
	"time"

	"golang.org/x/sync/singleflight"

	"graft/server/internal/format"
	"graft/server/internal/lru"
	"graft/server/internal/memory"
)

// A database with a cold cache reads its first pages one after another, and each
// may be in a different part. So the first cache miss under a root also fetches
// the root's other parts, up to these limits, in the same round trip.
const (
	prefetchBytes = 1280 << 10
	prefetchParts = 64
)

// PartsAtOnce limits the parts that one call holds decoded, and so reads concurrently.
const PartsAtOnce = 16

// Parts reads and writes the parts of indexes through a cache in memory. A part
// never changes, so the cache is never out of date. Each cache has its own lock.
type Parts struct {
	bucket *Bucket
	// lifetime is the context of fetches. Callers share a fetch, so it must go on
	// when one of them gives up.
	lifetime context.Context

	// An encoded part is up to twenty times smaller than a decoded one, so many
	// more are kept in that form.
	encoded *lru.Cache[format.PartID, []byte]
	decoded *lru.Cache[format.PartRef, *format.Part]
	// prefetched has the roots whose parts have been prefetched.
	prefetched *lru.Cache[format.RootRef, struct{}]
	fetches    singleflight.Group
}

// NewParts returns an empty cache, whose fetches stop when lifetime ends.
func NewParts(lifetime context.Context, b *Bucket) *Parts {
	return &Parts{
		bucket:     b,
		lifetime:   lifetime,
		encoded:    lru.New[format.PartID, []byte](16 << 20),
		decoded:    lru.New[format.PartRef, *format.Part](20 << 20),
		prefetched: lru.New[format.RootRef, struct{}](4096),
	}
}

// Load returns one of a root's parts, which the caller must not change.
func (p *Parts) Load(ctx context.Context, root *format.Root, ref format.PartRef) (*format.Part, error) {
	if part, ok := p.decoded.Get(ref); ok {
		return part, nil
	}
	data, ok := p.encoded.Get(ref.ID)
	if !ok {
		fetched := p.fetch(ref.ID)
		p.prefetch(root)
		select {
		case result := <-fetched:
			if result.Err != nil {
				return nil, result.Err
			}
			data = result.Val.([]byte)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	giveBack, err := memory.Borrow(ctx, int64(len(data))*memory.StoredByteCost)
	if err != nil {
		return nil, err
	}
	defer giveBack()
	part, err := format.DecodePart(ref, data)
	if err != nil {
		p.encoded.Remove(ref.ID)
		return nil, err
	}
	p.decoded.Put(ref, part, int64(cap(part.Extents)+4)*memory.ExtentBytes)
	return part, nil
}

// Write stores an encoded part, and caches it. It returns when the write began, which
// the caller needs to pin the part.
func (p *Parts) Write(ctx context.Context, id format.PartID, data []byte) (began time.Time, err error) {
	began = p.bucket.Now()
	if err := p.bucket.CreateUnique(ctx, format.PartKey(id), data); err != nil {
		return time.Time{}, err
	}
	p.cacheEncoded(id, data)
	return began, nil
}

// fetch starts to read a part, or joins the read that is in progress.
func (p *Parts) fetch(id format.PartID) <-chan singleflight.Result {
	key := format.PartKey(id)
	return p.fetches.DoChan(key, func() (any, error) {
		if data, ok := p.encoded.Get(id); ok {
			return data, nil
		}
		data, err := p.bucket.Get(p.lifetime, key)
		if err == nil {
			p.cacheEncoded(id, data)
		}
		return data, err
	})
}

func (p *Parts) cacheEncoded(id format.PartID, data []byte) {
	p.encoded.Put(id, data, int64(cap(data))+128)
}

func (p *Parts) prefetch(root *format.Root) {
	if _, done := p.prefetched.Get(root.Ref()); done {
		return
	}
	p.prefetched.Put(root.Ref(), struct{}{}, 1)
	budget := uint64(prefetchBytes)
	for _, ref := range root.Parts[:min(len(root.Parts), prefetchParts)] {
		if ref.Size <= budget {
			budget -= ref.Size
			p.fetch(ref.ID)
		}
	}
}
