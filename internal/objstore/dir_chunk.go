package objstore

import (
	"context"
	"io"
	"os"
	"sync/atomic"
	"time"

	"graft/remote"
)

const (
	chunkTime    = 2 * time.Second
	minChunkSize = 64 << 10
)

// A chunkSize is how many bytes of a file are written between two syncs. On a network
// file system, only a sync proves that bytes have crossed the network, so a large file
// is synced in chunks to show progress. The size is what the file system recently wrote
// in chunkTime. On a local disk it soon exceeds any object, so that a file is synced
// only once.
type chunkSize struct{ bytes atomic.Int64 }

func (s *chunkSize) size() int64 { return max(s.bytes.Load(), minChunkSize) }

// adjust sets the size from the time that one chunk took to write and sync.
func (s *chunkSize) adjust(bytes int64, took time.Duration) {
	if bytes >= minChunkSize {
		s.bytes.Store(bytes * int64(chunkTime) / int64(max(took, time.Millisecond)))
	}
}

// writeInChunks writes and syncs size bytes. It reports each chunk but the last to the
// context's meter.
func (d *dirStore) writeInChunks(ctx context.Context, file *os.File, content io.Reader, size int64) error {
	buffer := copyBuffers.Get().(*copyBuffer)
	defer copyBuffers.Put(buffer)
	for {
		began := time.Now()
		// The wrapper hides the file's ReadFrom method, which would write in small pieces.
		n, err := io.CopyBuffer(struct{ io.Writer }{file}, io.LimitReader(content, d.chunk.size()), buffer[:])
		if err == nil {
			err = d.sync(file)
		}
		if err != nil {
			return err
		}
		d.chunk.adjust(n, time.Since(began))
		size -= n
		if size == 0 {
			return nil
		}
		remote.MeterOf(ctx).Add(n)
	}
}
