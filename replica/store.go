package replica

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"graft"
	"graft/remote"
	"graft/replica/internal/dirsync"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/fetch"
	"graft/replica/internal/index"
	"graft/replica/internal/localpb"
)

const (
	storeMagic   = "graft replica"
	storeVersion = 1

	defaultCacheSize = 10 << 30
	defaultFileSize  = 16 << 20
)

// Options set up a Store.
type Options struct {
	// Dir is the data directory. The store creates "index" and "volumes" in it.
	Dir string
	// FS does all I/O. Nil means the real disk.
	FS vfs.FS
	// CacheSize limits the bytes of local pages that a remote also has.
	CacheSize int64
	// FileSize is the size at which a log or cache file is ended and the next is started.
	FileSize int64
	// Manual stops the store from calling Reclaim in the background.
	Manual bool
	Logger *slog.Logger
}

// A Store holds the volumes of one client. It is safe for concurrent use.
type Store struct {
	fs        vfs.FS
	dir       string
	logger    *slog.Logger
	fileSize  int64
	index     *index.DB
	client    remote.ClientID
	space     *diskspace.Monitor
	budget    fetch.Budget
	cacheSize atomic.Int64

	reclaimWanted signal
	stopReclaim   func()
	reclaimMu     sync.Mutex // held throughout Reclaim; guards evictor; taken before mu
	evictor       evictor

	mu       sync.Mutex // guards the fields below
	closed   bool
	removing sync.WaitGroup // calls of Remove in progress
	volumes  []*Volume
	lastSlot index.Slot
}

// Open opens or creates a store, and recovers its volumes. A damaged volume does
// not stop the others: its Err method says what is wrong.
func Open(opts Options) (*Store, error) {
	s := newStore(opts)
	if err := dirsync.MkdirAll(s.fs, s.volumesDir()); err != nil {
		return nil, err
	}
	if err := s.space.Require(diskspace.IndexReserve); err != nil {
		return nil, err
	}
	db, err := index.Open(s.fs, s.fs.PathJoin(s.dir, "index"), s.logger)
	if err != nil {
		return nil, err
	}
	s.index = db
	if err := s.recover(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if !opts.Manual {
		s.stopReclaim = startLoops(context.Background(), s.reclaimLoop)
	}
	return s, nil
}

// newStore returns a store with no index yet. It does no I/O.
func newStore(opts Options) *Store {
	s := &Store{
		fs:            cmp.Or(opts.FS, vfs.Default),
		dir:           opts.Dir,
		logger:        cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		fileSize:      cmp.Or(opts.FileSize, defaultFileSize),
		budget:        fetch.NewBudget(),
		reclaimWanted: newSignal(),
		stopReclaim:   func() {},
	}
	s.space = diskspace.NewMonitor(s.fs, s.dir)
	s.evictor.space = s.space
	s.SetCacheSize(cmp.Or(opts.CacheSize, defaultCacheSize))
	return s
}

func (s *Store) volumesDir() string { return s.fs.PathJoin(s.dir, "volumes") }

func (s *Store) slotDir(slot index.Slot) string {
	return s.fs.PathJoin(s.volumesDir(), strconv.FormatUint(uint64(slot), 10))
}

// addStoreRowLocked adds the row that describes the store to a batch.
func (s *Store) addStoreRowLocked(batch *index.Batch) {
	batch.SetMessage([]byte(index.StoreKey), &localpb.Store{
		Magic: storeMagic, Version: storeVersion, Client: s.client[:], LastSlot: uint64(s.lastSlot),
	})
}

// Client returns the id under which this store commits.
func (s *Store) Client() remote.ClientID { return s.client }

// SetCacheSize changes Options.CacheSize.
func (s *Store) SetCacheSize(size int64) {
	s.cacheSize.Store(size)
	s.reclaimWanted.raise()
}

func (s *Store) allVolumes() []*Volume {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.volumes)
}

// Volumes returns the volumes that are not fixed, oldest first.
func (s *Store) Volumes() []*Volume {
	return slices.DeleteFunc(s.allVolumes(), func(v *Volume) bool { return v.local.fixed })
}

// doubtFixedCopies marks the fixed copies of a disowned volume as doubted. They
// never poll, so they would not find out by themselves.
func (s *Store) doubtFixedCopies(id graft.VolumeID) {
	for _, v := range s.allVolumes() {
		if v.local.fixed && v.ID() == id {
			v.SetDoubted(true)
		}
	}
}

// Close flushes and closes every volume. Open transactions are dropped, and fixed
// volumes are deleted.
func (s *Store) Close() error {
	s.mu.Lock()
	alreadyClosed := s.closed
	s.closed = true
	s.mu.Unlock()
	if alreadyClosed {
		return nil
	}
	s.stopReclaim()
	s.removing.Wait()
	var errs []error
	for _, v := range s.allVolumes() {
		if v.local.fixed {
			errs = append(errs, v.close(false), s.erase(v.slot))
		} else {
			errs = append(errs, v.close(true))
		}
	}
	return errors.Join(append(errs, s.index.Close())...)
}
