// Package server is a remote on an object store: the metastore, the pagestore
// and the keeper. It holds nothing but caches, so any number of servers may
// share a store. The create-only write of a volume's next log entry orders all
// that they do.
package server

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
)

// Options set up a Server. The zero value works.
type Options struct {
	// Poll is how often a waiting PullGraft asks the store, unless its request
	// says. The default is a second.
	Poll time.Duration
	// CacheDir, if set, keeps up to CacheSize bytes of segments on disk.
	CacheDir  string
	CacheSize int64
	// Now is the clock; nil is the system's.
	Now    func() time.Time
	Logger *slog.Logger

	// IndexCommits is how many commits after an index make the next one due.
	IndexCommits int
	// PartExtents is how many extents a part of an index is made with. It is
	// split at twice as many.
	PartExtents int
	// SegmentSize is the size in bytes at which a segment is closed.
	SegmentSize int
}

// parallelRequests bounds the small requests that one call has in flight.
const parallelRequests = 32

// A Server is a remote.Remote.
type Server struct {
	store objstore.Store
	opts  Options

	identity identity
	volumes  *volumeTable
	parts    *partCache
	segments *segmentCache // nil without Options.CacheDir
	// Small uploads have a lane of their own, so as not to wait for large ones.
	smallLane, bulkLane *lane

	cacheHits, cacheMisses atomic.Uint64

	// ctx is for work that serves more than one call. Close ends it.
	ctx    context.Context
	cancel context.CancelFunc

	mu     sync.Mutex // guards closed, and so orders jobs.Go before jobs.Wait
	closed bool
	jobs   sync.WaitGroup
}

var _ remote.Remote = (*Server)(nil)

var errClosed = fmt.Errorf("%w: it was closed", graft.ErrUnavailable)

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
	s := &Server{store: store, opts: opts, identity: identity{turn: newTurn()}, volumes: newVolumeTable(), parts: newPartCache()}
	if opts.CacheDir != "" && opts.CacheSize > 0 {
		var err error
		if s.segments, err = openSegmentCache(opts.CacheDir, opts.CacheSize, opts.Logger); err != nil {
			return nil, err
		}
	}
	s.smallLane, s.bulkLane = newLane(s), newLane(s)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// Close waits for the indexes that are due, so that a short-lived process
// leaves no long tail for every later mount to read.
func (s *Server) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.jobs.Wait()
	s.cancel()
	return nil
}

// startJob runs work that Close waits for, unless it is too late.
func (s *Server) startJob(work func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.jobs.Go(work)
	}
	return !s.closed
}

// now reads the wall clock, which unlike the monotonic one runs on while the
// machine sleeps.
func (s *Server) now() time.Time { return s.opts.Now().Round(0).UTC() }
