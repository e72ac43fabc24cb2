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
	strideTime     = 2 * time.Second
	smallestStride = 64 << 10
)

// A stride is how many bytes are written between two syncs: what the file system
// has lately taken in strideTime. Only a sync shows that bytes have crossed a
// slow network. On a disk, a stride soon exceeds any object.
type stride struct{ bytes atomic.Int64 }

func (s *stride) size() int64 { return max(s.bytes.Load(), smallestStride) }

func (s *stride) learn(bytes int64, took time.Duration) {
	if bytes >= smallestStride {
		s.bytes.Store(bytes * int64(strideTime) / int64(max(took, time.Millisecond)))
	}
}

// fill writes and syncs size bytes, and tells the context's meter on the way.
func (d *dirStore) fill(ctx context.Context, file *os.File, content io.Reader, size int64) error {
	buffer := portions.Get().(*portion)
	defer portions.Put(buffer)
	for {
		began := time.Now()
		// The file's own ReadFrom would write in small pieces.
		n, err := io.CopyBuffer(struct{ io.Writer }{file}, io.LimitReader(content, d.stride.size()), buffer[:])
		if err == nil {
			err = d.sync(file)
		}
		if err != nil {
			return err
		}
		d.stride.learn(n, time.Since(began))
		if size -= n; size == 0 {
			return nil
		}
		remote.MeterOf(ctx).Add(n)
	}
}
