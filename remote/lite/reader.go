package lite

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// Small reads tend to return to their pages, and large ones do not.
const (
	maxCachedPages = 256
	smallReadPages = 16
)

// A Reader is a volume as one commit left it, whatever is committed later. It
// is safe for concurrent use.
type Reader struct {
	ctx      context.Context
	pages    remote.Pagestore
	snapshot graft.Snapshot

	mu    sync.Mutex               // guards cache
	cache map[pageset.Index][]byte // a hole has no bytes
}

// Snapshot says which commit this is.
func (r *Reader) Snapshot() graft.Snapshot { return r.snapshot }

// Size returns the volume's length in bytes.
func (r *Reader) Size() int64 { return r.snapshot.Length }

// ReadAt implements [io.ReaderAt]. A call is at most one request for the pages
// that it touches, so read long stretches with a large buffer. A page that a
// checkpoint has given up is [graft.ErrGone].
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	return readWithin(p, offset, r.Size(), r.fill)
}

// readWithin gives io.ReaderAt's rules for the end of a file to fill.
func readWithin(p []byte, offset, length int64, fill func(p []byte, offset int64) error) (int, error) {
	if offset < 0 {
		return 0, fmt.Errorf("%w: offset %d", graft.ErrInvalid, offset)
	}
	n := int(max(0, min(int64(len(p)), length-offset)))
	if n > 0 {
		if err := fill(p[:n], offset); err != nil {
			return 0, err
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (r *Reader) fill(p []byte, offset int64) error { return r.fillExcept(p, offset, nil) }

// fillExcept reads p, but takes the pages in written from there.
func (r *Reader) fillExcept(p []byte, offset int64, written map[pageset.Index][]byte) error {
	clear(p)
	first, end := uint64(pageset.At(offset)), pageset.Count(offset+int64(len(p)))
	missing := pageset.Range(first, end)
	r.mu.Lock()
	for i := first; i < end; i++ {
		index := pageset.Index(i)
		data, ok := written[index]
		if !ok {
			data, ok = r.cache[index]
		}
		if ok {
			place(p, offset, remote.Page{Index: index, Data: data})
			missing.Remove(uint32(index))
		}
	}
	r.mu.Unlock()
	if missing.IsEmpty() {
		return nil
	}

	small := end-first <= smallReadPages
	fetched := map[pageset.Index][]byte{}
	_, err := r.pages.ReadPages(r.ctx, r.snapshot, missing, func(page remote.Page) error {
		place(p, offset, page)
		if small {
			fetched[page.Index] = bytes.Clone(page.Data)
		}
		return nil
	})
	if err != nil || !small {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cache == nil || len(r.cache) >= maxCachedPages {
		r.cache = map[pageset.Index][]byte{}
	}
	for _, index := range missing.ToArray() {
		r.cache[pageset.Index(index)] = fetched[pageset.Index(index)]
	}
	return nil
}

// place copies the part of a page that falls in p, which starts at offset.
func place(p []byte, offset int64, page remote.Page) {
	if at := page.Index.Offset() - offset; len(page.Data) > 0 {
		copy(p[max(at, 0):], page.Data[max(-at, 0):])
	}
}
