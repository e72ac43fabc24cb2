package simulation

import (
	"errors"
	"io"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

// A pageCache models the kernel's cache of the database. It drops a page or the length
// only when it is invalidated, or under memory pressure.
type pageCache struct {
	file interface {
		io.ReaderAt
		Length() int64
	}
	pages       map[int64][]byte
	length      int64
	knowsLength bool
}

func (c *pageCache) Length() int64 {
	if !c.knowsLength {
		c.knowsLength = true
		// When the kernel learns of a new length, it drops the pages after it.
		c.resize(c.file.Length())
	}
	return c.length
}

func (c *pageCache) ReadAt(p []byte, offset int64) (n int, err error) {
	wanted := p[:max(0, min(int64(len(p)), c.Length()-offset))]
	for n < len(wanted) {
		at := offset + int64(n)
		page, err := c.page(at / graft.PageSize)
		if err != nil {
			return n, err
		}
		n += copy(wanted[n:], page[at%graft.PageSize:])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (c *pageCache) page(index int64) ([]byte, error) {
	if c.pages[index] == nil {
		page := make([]byte, graft.PageSize)
		if _, err := c.file.ReadAt(page, index*graft.PageSize); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		c.pages[index] = page
	}
	return c.pages[index], nil
}

// wrote keeps a whole page that was written, and patches a cached one.
func (c *pageCache) wrote(p []byte, offset int64) {
	c.length = max(c.length, offset+int64(len(p)))
	for len(p) > 0 {
		index := offset / graft.PageSize
		within := offset % graft.PageSize
		n := min(int64(len(p)), graft.PageSize-within)
		if n == graft.PageSize && c.pages[index] == nil {
			c.pages[index] = make([]byte, graft.PageSize)
		}
		if page := c.pages[index]; page != nil {
			copy(page[within:], p[:n])
		}
		p = p[n:]
		offset += n
	}
}

func (c *pageCache) resize(length int64) {
	for index, page := range c.pages {
		if kept := length - index*graft.PageSize; kept <= 0 {
			delete(c.pages, index)
		} else if kept < graft.PageSize {
			clear(page[kept:])
		}
	}
	c.length = length
}

func (c *pageCache) forget() {
	clear(c.pages)
	c.knowsLength = false
}

func (c *pageCache) drop(pages *roaring.Bitmap) {
	c.knowsLength = false
	for page := range roaring.Values(pages) {
		delete(c.pages, int64(page))
	}
}
