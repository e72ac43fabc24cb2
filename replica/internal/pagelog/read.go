package pagelog

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/record"
)

// buffers holds byte slices with room for the records of a chunk.
var buffers = sync.Pool{New: func() any { return new(make([]byte, 0, (extent.ChunkPages+2)*record.PageSize)) }}

// WithChunkBuffer calls use with a pooled buffer that holds one chunk of pages.
func WithChunkBuffer(use func(buf []byte) error) error {
	pooled := buffers.Get().(*[]byte)
	defer buffers.Put(pooled)
	return use((*pooled)[:extent.ChunkPages*graft.PageSize])
}

// Acquire opens a file for reading, and keeps it from being closed or deleted
// until Release. A missing file gives graft.ErrDamaged.
func (l *Log) Acquire(id record.FileID) (*File, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.files.acquire(id)
}

// Release undoes one Acquire of each file. It skips nil files.
func (l *Log) Release(files ...*File) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range files {
		if f != nil {
			f.users--
		}
	}
}

// ReadRun copies a run's pages from an acquired file to dst, and verifies their
// checksums. It returns the number of intact pages before the first error.
func (f *File) ReadRun(r extent.Run, dst []byte) (int, error) {
	pooled := buffers.Get().(*[]byte)
	defer buffers.Put(pooled)
	buf := (*pooled)[:r.Count*record.PageSize]
	n, err := f.handle.ReadAt(buf, int64(r.At.Offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, fmt.Errorf("%w: %s: %w", graft.ErrDamaged, f.path, err)
	}
	for i := range int(r.Count) {
		start := i * record.PageSize
		page := pageset.Index(r.First) + pageset.Index(i)
		got, ok := f.salt.Parse(buf[min(start, n):n], r.At.Plus(start))
		if !ok || got.Kind != record.Page || got.Page != page {
			return i, fmt.Errorf("%w: page %d at offset %d of %s", graft.ErrDamaged, page, r.At.Plus(start).Offset, f.path)
		}
		copy(dst[i*graft.PageSize:], got.Payload)
	}
	return int(r.Count), nil
}

// ReadRun does Acquire, File.ReadRun and Release in one call. Writes wait for it.
func (l *Log) ReadRun(r extent.Run, dst []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.readRunLocked(r, dst)
}

func (l *Log) readRunLocked(r extent.Run, dst []byte) (int, error) {
	f, err := l.files.acquire(r.At.File)
	if err != nil {
		return 0, err
	}
	defer func() { f.users-- }()
	return f.ReadRun(r, dst)
}
