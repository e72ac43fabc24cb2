package pagelog

import (
	"errors"
	"fmt"
	"slices"

	"graft"
	"graft/replica/internal/dirsync"
	"graft/replica/internal/record"
)

// Syncing blocks that a file already has needs no update of the file system's
// journal. So when syncs are small, the log file is extended with zeros in advance.
const (
	smallSync   = 128 << 10
	minZeroFill = 64 << 10
	maxZeroFill = 1 << 20
)

var zeros [minZeroFill]byte

// A syncPlan lists what one sync must write to the disk.
type syncPlan struct {
	files []*File
	dir   bool // a file was created since the directory was last synced
}

// Sync returns once everything that Append has written will survive a power cut.
// If it fails, the log takes no more writes.
func (l *Log) Sync() error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()

	l.mu.Lock()
	if l.failed != nil || !l.synced.Before(l.mustSync) {
		defer l.mu.Unlock()
		return l.failed
	}
	l.zeroFillLocked()
	end := l.log.written
	plan := syncPlan{dir: l.log.takeDirUnsynced()}
	for id := l.synced.File; id <= end.File; id++ {
		if f := l.files.byID[id]; f != nil && f.unsynced {
			plan.files = append(plan.files, f)
		}
	}
	l.mu.Unlock()

	err := l.runSync(plan)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		return l.failLocked(err)
	}
	l.synced = end
	// Errors are ignored: a missing seal loses no data, and the next Append will
	// meet the same error.
	if l.log.file != nil && l.log.begin() == nil {
		l.log.add(record.NewSeal(end))
		_ = l.log.flush()
	}
	return nil
}

// SyncCache makes the cache files durable. If it fails, the log takes no more
// writes. It must not run at the same time as another SyncCache or a Delete.
func (l *Log) SyncCache() error {
	l.mu.Lock()
	if l.failed != nil {
		defer l.mu.Unlock()
		return l.failed
	}
	plan := syncPlan{dir: l.cache.takeDirUnsynced()}
	plan.files = slices.DeleteFunc(l.files.sorted(), func(f *File) bool { return !IsCache(f.id) || !f.unsynced })
	l.mu.Unlock()

	if err := l.runSync(plan); err != nil {
		return l.Fail(err)
	}
	return nil
}

// SealDurably appends a seal and syncs it. Call it before deleting log files, so
// that a seal outlasts them. If the index then loses its last batch, Replay
// finds that it cannot reach the sealed position and reports damage, instead of
// taking an old state for the newest.
func (l *Log) SealDurably() error {
	if err := l.Append(func(a *Appender) { a.add(record.NewSeal(l.synced)) }); err != nil {
		return err
	}
	return l.Sync()
}

func (l *Log) runSync(plan syncPlan) error {
	for _, f := range plan.files {
		if err := l.syncFile(f); err != nil {
			return err
		}
	}
	if plan.dir {
		return dirsync.Sync(l.files.fs, l.files.dir)
	}
	return nil
}

func (l *Log) syncFile(f *File) error {
	l.mu.Lock()
	if failed := l.failed; failed != nil {
		l.mu.Unlock()
		return failed
	}
	_, err := l.files.acquire(f.id)
	if err == nil {
		// Cleared before the sync, so that a write during the sync sets it again.
		f.unsynced = false
	}
	l.mu.Unlock()
	if errors.Is(err, graft.ErrDamaged) && IsCache(f.id) {
		return nil // the file is missing; a read of its pages will fetch them again
	}
	if err != nil {
		return err
	}
	defer l.Release(f)
	if err := f.handle.SyncData(); err != nil {
		return fmt.Errorf("syncing %s: %w", f.path, err)
	}
	return nil
}

func (l *Log) zeroFillLocked() {
	f := l.log.file
	if f == nil || l.synced.File != f.id {
		return
	}
	end := int64(l.log.written.Offset)
	unsynced := end - int64(l.synced.Offset)
	if unsynced > smallSync || f.size-end > 2*unsynced {
		return
	}
	size := min(f.size+min(max(end, minZeroFill), maxZeroFill), l.log.fileSize) / graft.PageSize * graft.PageSize
	if size <= f.size || l.space.Take(size-f.size) != nil {
		return
	}
	for f.size < size {
		n, err := f.handle.WriteAt(zeros[:min(size-f.size, int64(len(zeros)))], f.size)
		f.size += int64(n)
		if err != nil {
			return // the zeros are only an optimization
		}
	}
}
