package simulation

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"

	"graft"
	"graft/internal/pageset"
)

// A content is the model of a file. It is immutable, and stores no page of zeros.
type content struct {
	length int64
	pages  map[pageset.Index][]byte
}

// A region is a range of bytes that the tests write to.
type region struct{ offset, length int64 }

// The regions lie at the start, across two rows of the page table, and at the very end.
var regions = []region{
	{0, 24 * graft.PageSize},
	{244 * graft.PageSize, 24 * graft.PageSize},
	{graft.MaxLength - 4*graft.PageSize, 4 * graft.PageSize},
}

// pick returns a part of the region: whole pages, or any bytes.
func (z region) pick(rng *rand.Rand) region {
	offset := rng.Int64N(z.length)
	length := 1 + rng.Int64N([]int64{100, 2 * graft.PageSize, 2 * graft.PageSize, 2 * z.length}[rng.IntN(4)])
	if rng.IntN(2) == 0 {
		offset = pageset.At(offset).Offset()
		length = int64(pageset.Count(length)) * graft.PageSize
	}
	return region{z.offset + offset, min(length, z.length-offset)}
}

func (c content) read(z region) []byte {
	p := make([]byte, max(0, min(z.length, c.length-z.offset)))
	for n := 0; n < len(p); {
		at := z.offset + int64(n)
		if page := c.pages[pageset.At(at)]; page != nil {
			copy(p[n:], page[at%graft.PageSize:])
		}
		n += graft.PageSize - int(at%graft.PageSize)
	}
	return p
}

func (c content) with(length int64) content {
	pages := map[pageset.Index][]byte{}
	maps.Copy(pages, c.pages)
	return content{length, pages}
}

func (c content) set(index pageset.Index, page []byte) {
	c.pages[index] = page
	if pageset.IsZero(page) {
		delete(c.pages, index)
	}
}

func (c content) write(p []byte, offset int64) content {
	c = c.with(max(c.length, offset+int64(len(p))))
	for len(p) > 0 {
		page := make([]byte, graft.PageSize)
		copy(page, c.pages[pageset.At(offset)])
		n := copy(page[offset%graft.PageSize:], p)
		c.set(pageset.At(offset), page)
		p = p[n:]
		offset += int64(n)
	}
	return c
}

func (c content) punch(z region) content {
	c = c.with(c.length)
	for index, old := range c.pages {
		from := max(0, z.offset-index.Offset())
		to := min(graft.PageSize, z.offset+z.length-index.Offset())
		if from < to {
			page := slices.Clone(old)
			clear(page[from:to])
			c.set(index, page)
		}
	}
	return c
}

func (c content) truncate(length int64) content {
	c = c.punch(region{length, graft.MaxLength - length})
	c.length = length
	return c
}

// differences returns the pages that differ.
func (c content) differences(other content) (pages []pageset.Index) {
	for index, page := range c.pages {
		if !bytes.Equal(page, other.pages[index]) {
			pages = append(pages, index)
		}
	}
	for index := range other.pages {
		if c.pages[index] == nil {
			pages = append(pages, index)
		}
	}
	slices.Sort(pages)
	return pages
}

func (c content) equal(other content) bool {
	return c.length == other.length && maps.EqualFunc(c.pages, other.pages, bytes.Equal)
}

// randomBytes returns bytes that compress well and differ in every sector.
func randomBytes(rng *rand.Rand, length int64) []byte {
	p := make([]byte, length)
	for i := 0; i < len(p); i += 256 {
		p[i] = 1 + byte(rng.IntN(255))
	}
	p[length-1] = 1 + byte(rng.IntN(255))
	return p
}
