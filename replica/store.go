// Package replica is one client's state: its volumes' local commits, the pages
// it has fetched, and their exchange with a remote. It knows nothing of FUSE.
//
// Page bodies live in append-only files, and Pebble holds the table that
// locates them. docs/local-format.md describes both.
package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/semaphore"

	"graft"
	"graft/remote"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
)

const (
	storeMagic   = "graft replica"
	storeVersion = 1

	defaultCacheSize = 10 << 30
	defaultFileSize  = 16 << 20
)

// Options set up a Store.
type Options struct {
	// Dir gets the directories "index" and "volumes".
	Dir string
	// FS does all I/O. Nil is the disk.
	FS vfs.FS
	// CacheSize bounds the bytes of pages that a remote also has.
	CacheSize int64
	// FileSize is the size at which a log or cache file is left for the next.
	FileSize int64
	// Manual leaves it to the caller to call Reclaim.
	Manual bool
	Logger *slog.Logger
}

// A Store holds the volumes of one client.
type Store struct {
	fs       vfs.FS
	dir      string
	logger   *slog.Logger
	fileSize int64
	index    *index
	client   remote.ClientID
	space    space

	cacheSize atomic.Int64
	// The memory, in bytes, of all fetches in flight.
	demandBudget, aheadBudget *semaphore.Weighted

	work        signal // wakes reclaim
	stopReclaim func()
	reclaimMu   sync.Mutex // held by Reclaim; guards stuckAt
	stuckAt     int64      // the usage that the last eviction could not lower

	mu       sync.Mutex // guards what follows; taken before a volume's locks
	closed   bool
	removing sync.WaitGroup
	volumes  []*Volume
	lastSlot slot
}

// A Spec describes a volume to add.
type Spec struct {
	Volume   remote.Volume
	Remote   remote.Remote
	Settings []byte
	// Fixed makes a copy that stays at At, and is forgotten when the store
	// closes. It may stand beside others of the same volume.
	Fixed bool
	At    graft.Point
}

// start returns the way from nothing to the snapshot that the spec asks for.
func (spec Spec) start(ctx context.Context) (remote.Graft, error) {
	req := remote.PullRequest{From: graft.Snapshot{Volume: spec.Volume.ID}}
	if !spec.At.IsZero() {
		at, err := spec.Remote.Snapshot(ctx, spec.Volume.ID, spec.At)
		if err != nil || at.LSN == 0 { // to PullGraft, zero is the newest
			return remote.Graft{To: at, Data: roaring.New()}, err
		}
		req.To = at.LSN
	}
	return spec.Remote.PullGraft(ctx, req)
}

// Open opens or makes a store, and recovers its volumes. A damaged volume does
// not stop the others: its Err says what is wrong.
func Open(opts Options) (*Store, error) {
	s := &Store{
		fs: cmp.Or(opts.FS, vfs.Default), dir: opts.Dir,
		logger:       cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		fileSize:     cmp.Or(opts.FileSize, defaultFileSize),
		demandBudget: semaphore.NewWeighted(demandBudget), aheadBudget: semaphore.NewWeighted(aheadBudget),
		work: newSignal(), stopReclaim: func() {},
	}
	s.space.fs, s.space.dir = s.fs, s.dir
	s.SetCacheSize(cmp.Or(opts.CacheSize, defaultCacheSize))
	if err := s.makeDir(s.volumesDir()); err != nil {
		return nil, err
	}
	if err := s.space.need(indexReserve); err != nil {
		return nil, err
	}
	var err error
	if s.index, err = openIndex(s.fs, s.fs.PathJoin(s.dir, "index"), s.logger); err != nil {
		return nil, err
	}
	if err := s.recover(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if !opts.Manual {
		s.stopReclaim = start(context.Background(), s.reclaimLoop)
	}
	return s, nil
}

func (s *Store) volumesDir() string { return s.fs.PathJoin(s.dir, "volumes") }

func (s *Store) slotDir(at slot) string {
	return s.fs.PathJoin(s.volumesDir(), strconv.FormatUint(uint64(at), 10))
}

// makeDir makes a directory whose name, and those of its parents, are durable.
func (s *Store) makeDir(path string) error {
	parent := s.fs.PathDir(path)
	if _, err := s.fs.Stat(path); err != nil && parent != path {
		if err := s.makeDir(parent); err != nil {
			return err
		}
		if err := s.fs.MkdirAll(path, 0o700); err != nil {
			return err
		}
	}
	if err := syncDir(s.fs, parent); err != nil && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// Client returns the id under which this store commits.
func (s *Store) Client() remote.ClientID { return s.client }

// SetCacheSize changes Options.CacheSize.
func (s *Store) SetCacheSize(size int64) {
	s.cacheSize.Store(size)
	s.work.raise()
}

func (s *Store) all() []*Volume {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.volumes)
}

// Volumes returns the volumes that are not fixed, oldest first.
func (s *Store) Volumes() []*Volume {
	return slices.DeleteFunc(s.all(), func(v *Volume) bool { return v.fixed })
}

// Add starts a copy of a remote volume. It fetches no page.
func (s *Store) Add(ctx context.Context, spec Spec) (*Volume, error) {
	g, err := spec.start(ctx)
	if err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	if !spec.Fixed && slices.ContainsFunc(s.volumes, func(v *Volume) bool { return !v.fixed && v.ID() == spec.Volume.ID }) {
		return nil, fmt.Errorf("volume %s %w on this client", spec.Volume.ID, graft.ErrExists)
	}
	s.lastSlot++
	v := newVolume(s, s.lastSlot)
	v.name, v.fixed, v.settings, v.link.remote = spec.Volume.Name, spec.Fixed, spec.Settings, spec.Remote
	v.base, v.length, v.present = g.To, g.To.Length, g.Data
	v.files.salt, v.generation = record.Salt(rand.Uint32()), 1
	if err := s.insertLocked(v); err != nil {
		v.cancel()
		return nil, errors.Join(err, s.fs.RemoveAll(v.Dir()))
	}
	s.volumes = append(s.volumes, v)
	return v, nil
}

func (s *Store) insertLocked(v *Volume) error {
	if err := s.space.need(indexReserve); err != nil {
		return err
	}
	if err := s.makeDir(v.Dir()); err != nil {
		return err
	}
	batch := s.index.db.NewBatch()
	defer batch.Close()
	err := errors.Join(
		s.describeLocked(batch),
		setMessage(batch, v.slot.key(stateTag), v.encodeLocked()),
		batch.Set(v.slot.numberedKey(generationTag, 0), nil, nil),
		batch.Set(v.slot.numberedKey(generationTag, v.generation), nil, nil),
		batch.Set(v.slot.key(settingsTag), v.settings, nil))
	if err != nil {
		return err
	}
	return batch.Commit(pebble.Sync)
}

func (s *Store) describeLocked(batch *pebble.Batch) error {
	return setMessage(batch, []byte(storeKey), &localpb.Store{
		Magic: storeMagic, Version: storeVersion, Client: s.client[:], LastSlot: uint64(s.lastSlot),
	})
}

// Remove forgets a volume and deletes its files, whatever is unpushed. If it
// fails, the volume is closed but still known, as it may be after a restart.
func (s *Store) Remove(v *Volume) error {
	s.mu.Lock()
	closed, known := s.closed, slices.Contains(s.volumes, v)
	if !closed {
		s.removing.Add(1)
		defer s.removing.Done()
	}
	s.mu.Unlock()
	switch {
	case closed:
		return ErrClosed
	case !known:
		return nil
	}
	if err := errors.Join(v.shut(false), s.erase(v.slot)); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.volumes = slices.DeleteFunc(s.volumes, func(other *Volume) bool { return other == v })
	return nil
}

// erase renames the directory first, so that no crash leaves logs that the
// index does not know: recovery takes those for damage to the index.
func (s *Store) erase(at slot) error {
	dir := s.slotDir(at)
	if err := s.fs.Rename(dir, dir+erasedSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := syncDir(s.fs, s.volumesDir()); err != nil {
		return err
	}
	if err := s.fs.RemoveAll(dir + erasedSuffix); err != nil {
		return err
	}
	if s.space.need(indexReserve) != nil {
		return nil //nolint:nilerr // recovery drops the rows of a volume with no directory
	}
	return s.index.db.DeleteRange(at.prefix(), (at + 1).prefix(), pebble.Sync)
}

// Close saves and closes every volume. What is uncommitted is dropped.
func (s *Store) Close() error {
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	if again {
		return nil
	}
	s.stopReclaim()
	s.removing.Wait()
	var errs []error
	for _, v := range s.all() {
		if v.fixed {
			errs = append(errs, v.shut(false), s.erase(v.slot))
		} else {
			errs = append(errs, v.shut(true))
		}
	}
	return errors.Join(append(errs, s.index.db.Close())...)
}
