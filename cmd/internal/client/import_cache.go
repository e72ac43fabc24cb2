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
// can read them during an outage. Caching is optional: after any error, the import
// continues without it.
type importCache struct {
	daemon *daemonConn

	mu sync.Mutex // guards scratch and the calls to daemon, since an import adds pages concurrently
	// scratch is the file through which the pages reach the daemon. It is nil once
	// caching has stopped.
	scratch *os.File
}

// newImportCache has the daemon make a local copy of the volume, if there is none,
// and sets v.local.
func (v *Volume) newImportCache(ctx context.Context) *importCache {
	cache := &importCache{daemon: v.daemon}
	if v.daemon.requireCurrent(ctx) != nil {
		return cache
	}
	scratch, err := os.CreateTemp(string(v.daemon.dir), "import-")
	if err != nil {
		return cache
	}
	defer os.Remove(scratch.Name())
	cache.scratch = scratch
	req := control.ImportRequest{Volume: v.Volume, Endpoint: v.endpoint, Scratch: filepath.Base(scratch.Name())}
	if _, err := call(ctx, v.daemon, control.BeginImport, req); err != nil {
		cache.close()
	} else if v.local == nil {
		v.local = &control.LocalVolume{Ref: control.Ref{ID: v.ID}}
	}
	return cache
}

func (cache *importCache) add(ctx context.Context, pages []remote.Page) {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.scratch != nil && !cache.stage(ctx, pages) {
		cache.close()
	}
}

// stage sends pages to the daemon, and reports whether the daemon has room for more.
func (cache *importCache) stage(ctx context.Context, pages []remote.Page) bool {
	indexes := make([]uint32, len(pages))
	out := bufio.NewWriterSize(io.NewOffsetWriter(cache.scratch, 0), 256<<10)
	for i, p := range pages {
		indexes[i] = uint32(p.Index)
		_, _ = out.Write(p.Data) // Flush returns any error
	}
	if out.Flush() != nil {
		return false
	}
	more, err := call(ctx, cache.daemon, control.Stage, indexes)
	return more && err == nil
}

func (cache *importCache) close() {
	if cache.scratch != nil {
		cache.scratch.Close()
		cache.scratch = nil
	}
}
