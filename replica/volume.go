package replica

import (
	"context"
	"errors"

	"graft"
	"graft/replica/internal/fetch"
	"graft/replica/internal/index"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/pagetable"
)

// ErrClosed is returned by a volume that its store has closed or removed.
var ErrClosed = errors.New("the volume is closed")

// A Volume is this client's copy of a volume: a remote commit (the base), the
// local commits on top of it, and one open transaction. It is safe for
// concurrent use.
//
// Each part below uses only the parts that are declared before it. The one
// exception is the fetcher in localState, which calls connection.download.
//
// Locks are taken in this order:
//
//  1. backgroundSync.mu
//  2. baseLock
//  3. writer.mu
//  4. indexFlusher.mu
//  5. localState.mu
//  6. the locks inside the packages under internal/, which are released before
//     their methods return
//
// Store.mu and Store.reclaimMu come before locks 3 to 6.
type Volume struct {
	slot   index.Slot
	cancel context.CancelFunc // ends the context of all the parts

	host       *hostRef
	local      *localState
	flusher    *indexFlusher
	reclaimer  *reclaimer
	connection *connection
	reader     *reader
	writer     *writer
	pusher     *pusher
	puller     *puller
	hydrator   *hydrator
	resolver   *resolver
	replacer   *replacer
	background *backgroundSync
}

// newVolume puts the parts together. It does no I/O.
func newVolume(s *Store, slot index.Slot, stored storedVolume) *Volume {
	ctx, cancel := context.WithCancel(context.Background())
	v := &Volume{slot: slot, cancel: cancel, host: &hostRef{host: noHost{}}}
	base := newBaseLock()

	local := newLocalState(stored.state, pagetable.New(s.index, slot), s.index.Dir(), s.logger, pagelog.Options{
		FS: s.fs, Dir: s.slotDir(slot), Salt: stored.salt, Space: s.space, FileSize: s.fileSize,
		LastCacheFile: stored.lastCacheFile, OnRotate: s.reclaimWanted.raise,
	})
	v.local = local
	v.flusher = newIndexFlusher(ctx, local, s.index, slot, s.space, stored)
	v.reclaimer = newReclaimer(ctx, local, v.flusher, s.space)
	v.connection = &connection{local: local, reclaimer: v.reclaimer, changed: newSignal(), onDisowned: s.doubtFixedCopies}
	local.fetcher = fetch.New(ctx, fetch.Options{
		Download: v.connection.download, Cache: pageCache{local}, CacheLock: &local.mu,
		Budget: s.budget, Backoff: outageBackoff, ErrClosed: ErrClosed,
	})
	v.reader = &reader{local: local, cacheSize: &s.cacheSize}
	v.writer = &writer{local: local, reader: v.reader, space: s.space, reclaimWanted: s.reclaimWanted}
	v.pusher = &pusher{
		ctx: ctx, client: s.client, local: local, base: base, host: v.host, connection: v.connection, reader: v.reader,
		reclaimWanted: s.reclaimWanted,
	}
	v.puller = &puller{
		local: local, base: base, host: v.host, connection: v.connection, flusher: v.flusher, reader: v.reader, writer: v.writer,
		pusher: v.pusher, budget: s.budget.Ahead, applyWanted: newSignal(),
	}
	v.hydrator = &hydrator{local: local, base: base, flusher: v.flusher, reader: v.reader, space: s.space, reclaimWanted: s.reclaimWanted}
	v.resolver = &resolver{
		client: s.client, local: local, base: base, host: v.host, connection: v.connection, reader: v.reader, puller: v.puller,
		addVolume: func(ctx context.Context, spec Spec) (*Volume, error) {
			spec.Settings = v.flusher.currentSettings()
			return s.Add(ctx, spec)
		},
	}
	v.replacer = &replacer{
		client: s.client, local: local, base: base, host: v.host, connection: v.connection, pusher: v.pusher, puller: v.puller,
		space: s.space, cacheSize: &s.cacheSize,
	}
	v.background = &backgroundSync{ctx: ctx, local: local, connection: v.connection, pusher: v.pusher, puller: v.puller}
	return v
}

// ID returns the volume's id, which changes when a conflict is resolved by a fork.
func (v *Volume) ID() graft.VolumeID { return v.local.currentBase().Volume }

// Name returns the volume's name, if it has one.
func (v *Volume) Name() string { return v.local.currentName() }

// Dir returns a directory that exists as long as the store knows the volume. The
// host may keep files there, unless they are named like log or cache files.
func (v *Volume) Dir() string { return v.local.log.Dir() }

// Err returns why the volume cannot be used at all, or nil.
func (v *Volume) Err() error { return v.local.unusableErr() }

// close stops all work on the volume. If flush is set, it flushes the index last.
func (v *Volume) close(flush bool) error {
	v.cancel()
	v.background.configure(SyncOptions{})
	v.local.fetcher.Wait()
	return v.flusher.withLock(func() error {
		defer v.local.close(ErrClosed)
		if flush {
			return v.flusher.flushIndexLocked(true)
		}
		return nil
	})
}
