package replica

import (
	"context"
	"sync"
	"sync/atomic"

	"graft/replica/internal/diskspace"
	"graft/replica/internal/index"
	"graft/replica/internal/record"
)

// Settings returns the bytes that were last given to Add or SetSettings.
func (v *Volume) Settings() []byte { return v.flusher.currentSettings() }

// SetSettings durably stores bytes for the volume's owner. The replica does not
// interpret them.
func (v *Volume) SetSettings(settings []byte) error { return v.flusher.setSettings(settings) }

// An indexFlusher writes a volume's rows in the index. A commit does not wait for
// it: the index trails the log, and recovery replays the difference.
type indexFlusher struct {
	ctx   context.Context // ends when the volume closes
	local *localState
	index *index.DB
	slot  index.Slot
	space *diskspace.Monitor

	// settings is stored with mu held, and loaded without, so that a reader does
	// not wait for a sync.
	settings atomic.Pointer[[]byte]

	// mu guards the fields below. It is held during a flush and a sync of the
	// cache. The reclaimer holds it too while it moves pages or deletes files.
	mu         sync.Mutex
	replayFrom record.Position // where the index says that replay starts
	generation index.Generation
}

func newIndexFlusher(ctx context.Context, local *localState, db *index.DB, slot index.Slot, space *diskspace.Monitor, stored storedVolume) *indexFlusher {
	f := &indexFlusher{
		ctx: ctx, local: local, index: db, slot: slot, space: space,
		replayFrom: stored.replayFrom, generation: index.FirstGeneration,
	}
	settings := stored.settings // a pointer into stored would keep its bitmaps in memory
	f.settings.Store(&settings)
	return f
}

// withLock calls do with mu held.
func (f *indexFlusher) withLock(do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return do()
}

func (f *indexFlusher) currentSettings() []byte { return *f.settings.Load() }

func (f *indexFlusher) setSettings(settings []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ctx.Err() != nil {
		return ErrClosed
	}
	if err := f.space.Require(diskspace.IndexReserve); err != nil {
		return err
	}
	if err := f.index.Set(f.slot.Key(index.SettingsTag), settings); err != nil {
		return err
	}
	f.settings.Store(&settings)
	return nil
}

// addFirstRows adds the rows of a new volume to a batch.
func (f *indexFlusher) addFirstRows(batch *index.Batch) {
	f.local.mu.Lock()
	defer f.local.mu.Unlock()
	batch.SetMessage(f.slot.Key(index.StateTag), f.local.encodeStateLocked(record.Position{}))
	batch.StartGenerations(f.slot)
	batch.Set(f.slot.Key(index.SettingsTag), f.currentSettings())
}

// flushIndexDurably flushes the index and waits for the disk.
func (f *indexFlusher) flushIndexDurably() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.flushIndexLocked(true); err != nil {
		return err
	}
	return f.local.log.Err()
}

// flushIndexLocked writes the volume's state and page table to the index in one
// batch, so that replay can start further on. It waits for the index to reach the
// disk if durable is set, or if the remote's rejections have changed. After the
// log has failed, it does nothing and returns nil.
//
// The caller holds f.mu, but not localState.mu.
func (f *indexFlusher) flushIndexLocked(durable bool) error {
	l := f.local
	l.mu.Lock()
	rejections := l.remoteStatus.Rejections()
	durable = durable || !l.remoteStatus.IsSaved(rejections)
	logEnd := l.log.End()
	upToDate := !l.unflushed && !l.table.HasChanges() && f.replayFrom == logEnd
	if l.log.Err() != nil || upToDate && !durable {
		l.table.Trim()
		l.mu.Unlock()
		return nil
	}
	batch := f.index.NewBatch()
	defer batch.Close()
	batch.SetMessage(f.slot.Key(index.StateTag), l.encodeStateLocked(logEnd))
	batch.SetMessage(f.slot.Key(index.RemoteStatusTag), l.encodeRemoteStatusLocked(rejections))
	batch.AdvanceGeneration(f.slot, f.generation)
	changes := l.table.TakeChanges(batch)
	l.unflushed = false
	l.mu.Unlock()

	err := f.writeBatchLocked(batch, durable)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.unflushed = true
		l.table.RestoreChanges(changes)
		return err
	}
	f.replayFrom = logEnd
	f.generation++
	l.remoteStatus.MarkSaved(rejections)
	l.table.Trim()
	return nil
}

// writeBatchLocked syncs the files before it commits the batch. The index must never
// hold a commit that the log could still lose.
func (f *indexFlusher) writeBatchLocked(batch *index.Batch, durable bool) error {
	if err := f.local.log.Sync(); err != nil {
		return err
	}
	if err := f.syncCacheLocked(); err != nil {
		return err
	}
	if err := f.space.Require(diskspace.IndexReserve + 2*batch.Size()); err != nil {
		return err
	}
	return batch.Commit(durable)
}

// syncCacheLocked syncs the cache files, if the volume depends on them. Otherwise
// a cached page that a crash loses fails its checksum and is fetched again.
func (f *indexFlusher) syncCacheLocked() error {
	l := f.local
	l.mu.Lock()
	needed := l.keepsAllPagesLocked()
	l.mu.Unlock()
	if !needed {
		return l.log.Err()
	}
	return l.log.SyncCache()
}
