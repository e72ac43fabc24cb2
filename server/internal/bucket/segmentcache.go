package server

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
)

// A segmentCache keeps what was read or written of each segment in a sparse
// file of its name, and drops whole files, least recently used first. A frame's
// checksum covers its place, so it tells what a file holds: there is no table
// to keep, and nothing to sync. A nil cache holds nothing.
type segmentCache struct {
	dir    string
	logger *slog.Logger
	// mu lets one write at a time change the files and their sizes.
	mu    sync.Mutex
	files *lru[remote.SegmentID, *fileUse]
}

// A fileUse keeps a file's date near its last use, for the order after a restart.
type fileUse struct {
	mu    sync.Mutex // guards dated
	dated time.Time
}

func openSegmentCache(dir string, size int64, logger *slog.Logger) (*segmentCache, error) {
	c := &segmentCache{dir: dir, logger: logger, files: newLRU[remote.SegmentID, *fileUse](size)}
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
			c.account(id, info)
		}
	}
	return c, nil
}

func (c *segmentCache) path(id remote.SegmentID) string { return filepath.Join(c.dir, id.String()) }

// account notes the room that a file takes, and makes that room.
func (c *segmentCache) account(id remote.SegmentID, info fs.FileInfo) {
	size := info.Size()
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		size = max(stat.Blocks*512, graft.PageSize)
	}
	for _, evicted := range c.files.put(id, &fileUse{dated: info.ModTime()}, size) {
		if err := os.Remove(c.path(evicted)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			c.logger.Warn("cannot evict from the segment cache", "error", err)
		}
	}
}

// read fills b, with zeros where the file has a hole.
func (c *segmentCache) read(id remote.SegmentID, offset int64, b []byte) bool {
	if c == nil {
		return false
	}
	use, ok := c.files.get(id)
	if !ok {
		return false
	}
	file, err := os.Open(c.path(id))
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	use.mu.Lock()
	if now := time.Now(); now.Sub(use.dated) > time.Minute {
		use.dated = now
		_ = os.Chtimes(file.Name(), now, now) // only the order of eviction depends on it
	}
	use.mu.Unlock()
	_, err = file.ReadAt(b, offset)
	return err == nil
}

func (c *segmentCache) write(id remote.SegmentID, offset int64, b []byte) {
	if c == nil || int64(len(b)) > c.files.limit {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	file, err := os.OpenFile(c.path(id), os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		_, err = file.WriteAt(b, offset)
		if info, statErr := file.Stat(); statErr == nil {
			c.account(id, info)
		}
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		c.logger.Warn("cannot write to the segment cache", "error", err)
	}
}
