// Package volume keeps a server's cached knowledge of each volume in step with the
// store, which other servers change at any time.
//
// One rule runs through it. Garbage collection deletes the commits below a floor, so
// their keys become free again. A slow writer can then create a commit there that is
// not part of history. Therefore a commit that was read or written counts only once a
// later request has shown that there is no newer floor. Such a commit is confirmed.
package volume

import (
	"context"
	"errors"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
)

// A Volume reads one volume from the store, and caches what it has read. It is safe
// for concurrent use.
//
// Lock order: syncing, then the Table's lock, then the cache's lock.
type Volume struct {
	id       graft.VolumeID
	bucket   *bucket.Bucket
	config   *Config
	lifetime context.Context
	startJob func(v *Volume, job func())
	// users counts the calls and jobs that use the volume. The Table's lock guards it.
	users int

	cache cache
	// knownToExist is set once the volume object has been read.
	knownToExist atomic.Bool

	// syncing lets one sync run at a time, and guards lastSync.
	syncing *semaphore.Weighted
	// syncsBegun numbers the syncs.
	syncsBegun atomic.Uint64
	// lastSync is the number of the last sync that succeeded.
	lastSync uint64
}

func newVolume(lifetime context.Context, id graft.VolumeID, config *Config, startJob func(*Volume, func())) *Volume {
	return &Volume{
		id:       id,
		bucket:   config.Bucket,
		config:   config,
		lifetime: lifetime,
		startJob: startJob,
		cache:    cache{changed: make(chan struct{})},
		syncing:  semaphore.NewWeighted(1),
	}
}

// ID returns the volume's id.
func (v *Volume) ID() graft.VolumeID { return v.id }

// Cached returns the cached state, which may be out of date, or nil.
func (v *Volume) Cached() *State { return v.cache.current() }

// Forget drops all that is cached, and wakes the calls that wait for a commit.
func (v *Volume) Forget() { v.cache.replace(nil) }

// CheckExists fails if the volume does not exist, or if the cache knows that it is
// deleted. For a volume that is in the cache and not deleted, it makes no request.
func (v *Volume) CheckExists(ctx context.Context) error {
	if !v.knownToExist.Load() {
		if _, err := v.bucket.ReadVolume(ctx, v.id); err != nil {
			return err
		}
		v.knownToExist.Store(true)
	}
	if st := v.Cached(); st != nil && st.Deleted() {
		// The store may have been restored from a backup since.
		return v.Attempt(ctx, nil, func(*State) error { return nil })
	}
	return nil
}

// AddCommit caches a confirmed commit that this server wrote after st. It wakes the
// calls that wait for a commit, and starts to write an index if one is due.
func (v *Volume) AddCommit(st *State, c *format.Commit) error {
	extended, err := st.extend(c)
	if err != nil {
		return err
	}
	v.cache.advance(extended)
	v.startIndexing(afterCommit)
	return nil
}

// maxAttempts limits how often one call starts over.
const maxAttempts = 8

// Attempt calls work with a state of the volume: with st, or with a freshly synced
// state if st is nil. It fails with graft.ErrDeleted if the volume is deleted.
//
// If work returns ErrStale, Attempt syncs and calls it again. It does the same if
// work misses an object and the volume has to be loaded anew, because a checkpoint
// may have dropped that object.
func (v *Volume) Attempt(ctx context.Context, st *State, work func(*State) error) error {
	var err error
	for range maxAttempts {
		previous := st
		if st == nil || err != nil {
			var syncErr error
			if st, syncErr = v.Sync(ctx); syncErr != nil {
				return syncErr
			}
		}
		if bucket.IsMissing(err) && st.SameEpoch(previous) {
			return err
		}
		if st.Deleted() {
			return bucket.DeletedError(v.id)
		}
		if err = work(st); !errors.Is(err, ErrStale) && !bucket.IsMissing(err) {
			return err
		}
	}
	return err
}
