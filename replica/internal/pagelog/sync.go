package replica

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"google.golang.org/protobuf/proto"

	"graft"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
)

// The page log is also the write-ahead log. A commit appends its pages, then a
// change that lists them, and is durable after one sync. A seal follows each
// sync: it tells damage in what was synced from a tail that a crash tore.

// Syncing blocks that were written before needs no update of the file system's
// journal, so a log that takes small commits is filled with zeros ahead.
const (
	smallSync   = 128 << 10
	minZeroFill = 64 << 10
	maxZeroFill = 1 << 20
)

var zeros [minZeroFill]byte

// beginLocked starts a write to the log, which flushLocked must end.
func (v *Volume) beginLocked() error {
	if v.failed != nil {
		return v.failed
	}
	return v.log.begin()
}

func (v *Volume) flushLocked() error {
	err := v.log.flush()
	switch {
	case err == nil:
		v.mustSync = v.log.written
	case !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT):
		return v.failLocked(err)
	}
	return err
}

// failLocked ends all writing: what the disk holds is no longer known, and a
// later sync could report success for bytes that the kernel has dropped.
func (v *Volume) failLocked(err error) error {
	if v.failed == nil {
		v.failed = fmt.Errorf("the local store failed: %w; see to the disk, then run `graft daemon stop` and mount again", err)
		v.store.logger.Error("the volume takes no more writes", "volume", v.base.Volume, "err", err)
	}
	return v.failed
}

// recordLocked logs a change and applies it.
func (v *Volume) recordLocked(change *localpb.Change) error {
	if err := v.beginLocked(); err != nil {
		return err
	}
	return v.endWithLocked(change)
}

// endWithLocked is recordLocked for a write that has been begun.
func (v *Volume) endWithLocked(change *localpb.Change) error {
	payload, err := proto.Marshal(change)
	if err == nil {
		v.log.add(record.Record{Kind: record.Change, Payload: payload})
	}
	if err := cmp.Or(v.flushLocked(), err); err != nil {
		return err
	}
	if err := v.applyLocked(change); err != nil {
		return v.failLocked(err)
	}
	return nil
}

// recordDurably logs a change, applies it, and waits for the disk.
func (v *Volume) recordDurably(change *localpb.Change) error {
	v.mu.Lock()
	err := v.recordLocked(change)
	v.mu.Unlock()
	if err != nil {
		return err
	}
	return v.Persist()
}

// Persist returns once every commit made so far will survive a power cut.
func (v *Volume) Persist() error {
	v.syncMu.Lock()
	defer v.syncMu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.failed != nil || !v.synced.Before(v.mustSync) {
		return v.failed
	}
	v.zeroFillLocked()
	end := v.log.written
	var files []*file
	for id := v.synced.File; id <= end.File; id++ {
		if f := v.files.byID[id]; f != nil && f.unsynced {
			files = append(files, f)
		}
	}
	if err := v.syncFilesLocked(&v.log, files); err != nil {
		return v.failLocked(err)
	}
	v.synced = end
	// A missing seal loses nothing, and the next write meets the same error.
	if v.log.file != nil && v.log.begin() == nil {
		v.log.add(record.NewSeal(end))
		_ = v.log.flush()
	}
	return nil
}

// sealDurably leaves a seal that will outlast the log files about to be deleted.
// Should the index lose its last checkpoint, replay then finds that it falls
// short, and does not take an old state for the newest.
func (v *Volume) sealDurably() error {
	v.mu.Lock()
	err := v.beginLocked()
	if err == nil {
		v.log.add(record.NewSeal(v.synced))
		err = v.flushLocked()
	}
	v.mu.Unlock()
	if err != nil {
		return err
	}
	return v.Persist()
}

// syncFilesLocked syncs files that the appender wrote. It releases mu meanwhile.
func (v *Volume) syncFilesLocked(a *appender, files []*file) error {
	newName := a.newName
	a.newName = false
	for _, f := range files {
		if _, err := v.files.use(f.id); errors.Is(err, graft.ErrDamaged) && f.id >= cacheFiles {
			continue // its pages are fetched again when they are missed
		} else if err != nil {
			return err
		}
		f.unsynced = false
		v.mu.Unlock()
		err := f.handle.SyncData()
		v.mu.Lock()
		f.users--
		if err != nil {
			return fmt.Errorf("syncing %s: %w", f.path, err)
		}
	}
	if !newName {
		return nil
	}
	v.mu.Unlock()
	defer v.mu.Lock()
	return syncDir(v.files.fs, v.files.dir)
}

func (v *Volume) zeroFillLocked() {
	f, end := v.log.file, int64(v.log.written.Offset)
	if f == nil || v.synced.File != f.id {
		return
	}
	pending := end - int64(v.synced.Offset)
	if pending > smallSync || f.size-end > 2*pending {
		return
	}
	size := min(f.size+min(max(end, minZeroFill), maxZeroFill), v.log.fileSize) / graft.PageSize * graft.PageSize
	if size <= f.size || v.store.space.take(size-f.size) != nil {
		return
	}
	for f.size < size {
		n, err := f.handle.WriteAt(zeros[:min(size-f.size, int64(len(zeros)))], f.size)
		f.size += int64(n)
		if err != nil {
			return // the zeros only save time
		}
	}
}
