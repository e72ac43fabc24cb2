package bucket

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/lru"
)

// A SegmentCache keeps the bytes that were read from or written to each segment, in
// a sparse file that is named after the segment. It evicts whole files, least
// recently used first. A nil cache holds nothing.
//
// The cache does not record which ranges a file holds, and never syncs. A frame's
// checksum covers its segment and offset, so the reader detects a range that is
// absent or torn.
type SegmentCache struct {
	dir    string
	logger *slog.Logger
	// mu serializes writes, so that files has the true size of every file.
	mu    sync.Mutex
	files *lru.Cache[remote.SegmentID, *cachedFile]
}

// A cachedFile keeps the file's modification time within a minute of its last use.
// That time gives the order of eviction after a restart.
type cachedFile struct {
	mu       sync.Mutex // guards modified
	modified time.Time
}

// OpenSegmentCache returns a cache of up to size bytes, which starts with the files
// that are already in dir.
func OpenSegmentCache(dir string, size int64, logger *slog.Logger) (*SegmentCache, error) {
	c := &SegmentCache{dir: dir, logger: logger, files: lru.New[remote.SegmentID, *cachedFile](size)}
	err := os.MkdirAll(dir, 0o700)
	var entries []fs.DirEntry
	if err == nil {
		entries, err = os.ReadDir(dir)
	}
	if err != nil {
		return nil, fmt.Errorf("open the segment cache: %w", err)
	}
	var files []fs.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() {
			files = append(files, info)
		}
	}
	slices.SortFunc(files, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range files {
		if id, err := remote.ParseSegmentID(info.Name()); err == nil {
			c.recordSize(id, info)
		}
	}
	return c, nil
}

func (c *SegmentCache) path(id remote.SegmentID) string { return filepath.Join(c.dir, id.String()) }

// recordSize notes the disk space that a file takes, and evicts files to stay within
// the limit.
func (c *SegmentCache) recordSize(id remote.SegmentID, info fs.FileInfo) {
	size := info.Size()
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		size = max(stat.Blocks*512, graft.PageSize)
	}
	for _, evicted := range c.files.Put(id, &cachedFile{modified: info.ModTime()}, size) {
		if err := os.Remove(c.path(evicted)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			c.logger.Warn("cannot evict from the segment cache", "error", err)
		}
	}
}

// read fills b and reports whether it could. Ranges that were never cached read as
// zeros.
func (c *SegmentCache) read(id remote.SegmentID, offset int64, b []byte) bool {
	if c == nil {
		return false
	}
	cached, ok := c.files.Get(id)
	if !ok {
		return false
	}
	file, err := os.Open(c.path(id))
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	cached.mu.Lock()
	if now := time.Now(); now.Sub(cached.modified) > time.Minute {
		cached.modified = now
		_ = os.Chtimes(file.Name(), now, now) // only the order of eviction depends on it
	}
	cached.mu.Unlock()
	_, err = file.ReadAt(b, offset)
	return err == nil
}

func (c *SegmentCache) write(id remote.SegmentID, offset int64, b []byte) {
	if c == nil || int64(len(b)) > c.files.Limit() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	file, err := os.OpenFile(c.path(id), os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		_, err = file.WriteAt(b, offset)
		if info, statErr := file.Stat(); statErr == nil {
			c.recordSize(id, info)
		}
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		c.logger.Warn("cannot write to the segment cache", "error", err)
	}
}
