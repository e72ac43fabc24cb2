package volume

import (
	"context"
	"log/slog"
	"sync"

	"graft"
	"graft/server/internal/bucket"
	"graft/server/internal/lru"
)

// Config is what all volumes of a Table share. Every field is required.
type Config struct {
	Bucket *bucket.Bucket
	Parts  *bucket.Parts
	Logger *slog.Logger
	// IndexCommits is how many commits after an index make the next one due.
	IndexCommits int
	// PartExtents is how many extents a new part of an index gets.
	PartExtents int
	// IdleBytes limits the memory of the volumes that no call is using.
	IdleBytes int64
}

// A Table has one Volume for each volume that is in use, and keeps those that were
// used recently. It also runs their background jobs.
//
// Lock order: mu, then the lock of a volume's cache.
type Table struct {
	lifetime context.Context
	config   Config
	jobs     sync.WaitGroup

	mu    sync.Mutex // guards the fields below, and each volume's users
	inUse map[graft.VolumeID]*Volume
	idle  *lru.Cache[graft.VolumeID, *Volume]
	// stopped means that no more jobs start, so that jobs.Go never races jobs.Wait.
	stopped bool
}

// NewTable returns an empty table. When lifetime ends, background jobs are cancelled
// and calls that wait for a commit fail with bucket.ErrClosed.
func NewTable(lifetime context.Context, config Config) *Table {
	return &Table{
		lifetime: lifetime,
		config:   config,
		inUse:    map[graft.VolumeID]*Volume{},
		idle:     lru.New[graft.VolumeID, *Volume](config.IdleBytes),
	}
}

// Acquire returns the Volume with that id, which need not exist in the store. It
// makes no request. The caller must pass the Volume to Release.
func (t *Table) Acquire(id graft.VolumeID) *Volume {
	t.mu.Lock()
	defer t.mu.Unlock()
	v, ok := t.inUse[id]
	if !ok {
		if v, ok = t.idle.Remove(id); !ok {
			v = newVolume(t.lifetime, id, &t.config, t.startJob)
		}
		t.inUse[id] = v
	}
	v.users++
	return v
}

// Release ends one use of a volume.
func (t *Table) Release(v *Volume) {
	t.mu.Lock()
	defer t.mu.Unlock()
	v.users--
	if v.users > 0 {
		return
	}
	delete(t.inUse, v.id)
	if v.knownToExist.Load() {
		// A volume with a huge tail is counted as only half of the limit. Keeping it
		// is better than reading the tail again for every call.
		t.idle.Put(v.id, v, v.cache.trim(t.config.IdleBytes/2))
	}
}

// startJob runs job in the background, and keeps v in use meanwhile. The caller must
// be using v. After FinishJobs it does nothing.
func (t *Table) startJob(v *Volume, job func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return
	}
	v.users++
	t.jobs.Go(func() {
		defer t.Release(v)
		job()
	})
}

// FinishJobs waits for the background jobs that are running, and lets no more start.
func (t *Table) FinishJobs() {
	t.mu.Lock()
	t.stopped = true
	t.mu.Unlock()
	t.jobs.Wait()
}
