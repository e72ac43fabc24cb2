package client

import (
	"bufio"
	"context"
	"io"
	"os"
	"path/filepath"
	"sync"

	"graft/cmd/internal/control"
	"graft/remote"
)

// An importCache hands the pages of an import to the daemon, so that this client
// can read them in an outage. Where that cannot be done, the import goes on without.
type importCache struct {
	client *Client

	mu sync.Mutex // guards scratch, and the connection
	// scratch is nil once no more is kept.
	scratch *os.File
}

// beginCaching gives this client a copy of the volume, if it has none.
func (v *Volume) beginCaching(ctx context.Context) *importCache {
	c := v.client
	cache := &importCache{client: c}
	if c.connectToCurrent(ctx) != nil {
		return cache
	}
	scratch, err := os.CreateTemp(string(c.dir), "import-")
	if err != nil {
		return cache
	}
	defer os.Remove(scratch.Name())
	cache.scratch = scratch
	req := control.ImportRequest{Volume: v.Volume, Endpoint: v.endpoint, Scratch: filepath.Base(scratch.Name())}
	if _, err := call(ctx, c, control.BeginImport, req); err != nil {
		cache.close()
	} else if v.local == nil {
		v.local = &control.Known{Ref: control.Ref{ID: v.ID}}
	}
	return cache
}

func (cache *importCache) keep(ctx context.Context, pages []remote.Page) {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.scratch != nil && !cache.stage(ctx, pages) {
		cache.close()
	}
}

// stage reports whether the daemon would take more.
func (cache *importCache) stage(ctx context.Context, pages []remote.Page) bool {
	indexes := make([]uint32, len(pages))
	out := bufio.NewWriterSize(io.NewOffsetWriter(cache.scratch, 0), 256<<10)
	for i, p := range pages {
		indexes[i] = uint32(p.Index)
		_, _ = out.Write(p.Data) // Flush has the error
	}
	if out.Flush() != nil {
		return false
	}
	more, err := call(ctx, cache.client, control.Stage, indexes)
	return more && err == nil
}

func (cache *importCache) close() {
	if cache.scratch != nil {
		cache.scratch.Close()
		cache.scratch = nil
	}
}
