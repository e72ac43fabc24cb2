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

// Only reads of up to smallReadPages pages are cached. Programs that make small reads
// often read the same page again, and programs that make large reads rarely do.
const (
	maxCachedPages = 256
	smallReadPages = 16
)

// A Reader reads a volume as it was after one commit. Later commits do not affect it.
// It is safe for concurrent use.
type Reader struct {
	ctx      context.Context
	pages    remote.Pagestore
	snapshot graft.Snapshot

	mu    sync.Mutex               // guards cache
	cache map[pageset.Index][]byte // the value for a hole is nil
}

// Snapshot returns the snapshot that the Reader reads.
func (r *Reader) Snapshot() graft.Snapshot { return r.snapshot }

// Size returns the volume's length in bytes.
func (r *Reader) Size() int64 { return r.snapshot.Length }

// ReadAt implements [io.ReaderAt]. Each call makes at most one request, for only the
// pages that it touches, so use a large buffer to read long ranges. If a checkpoint has
// dropped one of the pages, the error is [graft.ErrGone].
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	return readWithin(p, offset, r.Size(), r.fill)
}

// readWithin implements io.ReaderAt's rules for the end of a file of the given length.
// It calls fill for the part of p that is inside the file.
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

// fillExcept fills p from the snapshot, except that the pages in written replace the
// snapshot's.
func (r *Reader) fillExcept(p []byte, offset int64, written map[pageset.Index][]byte) error {
	clear(p)
	first := uint64(pageset.At(offset))
	end := pageset.Count(offset + int64(len(p)))
	missing := pageset.Range(first, end)
	r.mu.Lock()
	for i := first; i < end; i++ {
		index := pageset.Index(i)
		data, ok := written[index]
		if !ok {
			data, ok = r.cache[index]
		}
		if ok {
			copyPageInto(p, offset, remote.Page{Index: index, Data: data})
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
		copyPageInto(p, offset, page)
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

// copyPageInto copies the part of a page that overlaps p. p holds the volume's bytes
// from offset on.
func copyPageInto(p []byte, offset int64, page remote.Page) {
	if at := page.Index.Offset() - offset; len(page.Data) > 0 {
		copy(p[max(at, 0):], page.Data[max(-at, 0):])
	}
}
