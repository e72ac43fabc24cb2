// Package server implements remote.Remote on an object store. It runs inside
// `graft server`, and inside every client of a file: or s3: URL.
//
// A Server holds nothing but caches, so any number may share a store. They need no
// other coordination than the create-only write of a volume's next commit.
//
// This package has the calls: commit, read, fork and history. They are built from
// these packages under internal, each of which uses only those below it:
//
//	volume, gc, verify   a volume's cached state; garbage collection; verification
//	index, packer        finding pages and writing indexes; packing pages into segments
//	gcpin                protecting new objects from garbage collection
//	bucket               reading and writing stored objects, with their caches
//	format               the bytes of those objects
//
// The packages extent, lru, memory and parallel are small tools that any of them may use.
//
// Only the packages graft and remote/lite are offered to other programs. This package
// may change at any time.
package server

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/index"
	"graft/server/internal/packer"
	"graft/server/internal/volume"
)

// Options configure a Server. The zero value is valid.
type Options struct {
	// Poll is how often a waiting PullGraft asks the store for a new commit, unless
	// the request has its own interval. The default is a second.
	Poll time.Duration
	// CacheDir, if set, is where up to CacheSize bytes of segments are cached.
	CacheDir  string
	CacheSize int64
	// Now is the clock. The default is time.Now.
	Now    func() time.Time
	Logger *slog.Logger

	// IndexCommits is how many commits after an index make the next one due.
	IndexCommits int
	// PartExtents is how many extents a new part of an index gets. A part is split
	// when it has twice as many.
	PartExtents int
	// SegmentSize is the size in bytes at which a segment is closed.
	SegmentSize int
}

// idleVolumeBytes limits the memory of the cached volumes that no call is using.
const idleVolumeBytes = 48 << 20

// A Server is a remote.Remote. It is safe for concurrent use. Its fields never
// change, and each part has its own locks.
type Server struct {
	opts Options

	bucket   *bucket.Bucket
	parts    *bucket.Parts
	segments *bucket.Segments
	index    index.Reader
	uploader *packer.Uploader
	volumes  *volume.Table

	// endLifetime cancels the work that the parts do on behalf of several calls.
	endLifetime context.CancelFunc
}

var _ remote.Remote = (*Server)(nil)

// New returns a server on store. It makes no request.
func New(store objstore.Store, opts Options) (*Server, error) {
	opts.Poll = cmp.Or(opts.Poll, time.Second)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.IndexCommits = cmp.Or(opts.IndexCommits, 64)
	opts.PartExtents = cmp.Or(opts.PartExtents, 8192)
	opts.SegmentSize = cmp.Or(opts.SegmentSize, 4<<20)
	if opts.Now == nil {
		opts.Now = time.Now
	}
	var cache *bucket.SegmentCache
	if opts.CacheDir != "" && opts.CacheSize > 0 {
		var err error
		if cache, err = bucket.OpenSegmentCache(opts.CacheDir, opts.CacheSize, opts.Logger); err != nil {
			return nil, err
		}
	}
	lifetime, endLifetime := context.WithCancel(context.Background())
	b := bucket.New(store, opts.Now)
	parts := bucket.NewParts(lifetime, b)
	segments := bucket.NewSegments(b, cache)
	return &Server{
		opts:     opts,
		bucket:   b,
		parts:    parts,
		segments: segments,
		index:    index.NewReader(parts),
		uploader: packer.NewUploader(lifetime, b, segments, opts.SegmentSize),
		volumes: volume.NewTable(lifetime, volume.Config{
			Bucket: b, Parts: parts, Logger: opts.Logger,
			IndexCommits: opts.IndexCommits, PartExtents: opts.PartExtents, IdleBytes: idleVolumeBytes,
		}),
		endLifetime: endLifetime,
	}, nil
}

// Close waits until the indexes that are due have been written. Otherwise short-lived
// processes would build up a long tail of commits for every later mount to read.
func (s *Server) Close() error {
	s.volumes.FinishJobs()
	s.endLifetime()
	return nil
}

// CacheReads returns how many reads of segments the cache served, and how many went
// to the store.
func (s *Server) CacheReads() (hits, misses uint64) { return s.segments.CacheReads() }
