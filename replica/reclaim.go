package replica

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"graft/replica/internal/record"
)

const (
	// reclaimEvery is also how long a commit that nobody synced can stay unsynced.
	reclaimEvery = time.Second

	// A file is compacted once less than one part in this many is needed.
	sparseBelow = 4
)

func (s *Store) reclaimLoop(ctx context.Context) {
	var last string
	for s.work.wait(ctx, reclaimEvery) {
		text := ""
		if err := s.Reclaim(); err != nil {
			if text = err.Error(); text != last {
				s.logger.Warn("reclaiming space failed", "err", err)
			}
		}
		last = text
		sleep(ctx, 10*time.Millisecond)
	}
}

// Reclaim brings the index up to date, frees the versions that nothing needs,
// and evicts down to the cache's size. It runs by itself unless the store is
// manual.
func (s *Store) Reclaim() error {
	s.reclaimMu.Lock()
	defer s.reclaimMu.Unlock()
	volumes := s.all()
	var errs []error
	for _, v := range volumes {
		errs = append(errs, v.maintain(v.compact))
	}
	return errors.Join(append(errs, s.evict(volumes))...)
}

// maintain runs a step that may leave files unneeded, and deletes those.
func (v *Volume) maintain(step func() error) error {
	v.saveMu.Lock()
	defer v.saveMu.Unlock()
	v.mu.Lock()
	failed := v.failed
	v.mu.Unlock()
	if failed != nil || v.ctx.Err() != nil {
		return nil //nolint:nilerr // Status tells of it
	}
	return errors.Join(step(), v.deleteDead())
}

func (v *Volume) appendsToLocked(f *file) bool { return f == v.log.file || f == v.cache.file }

// compact moves what is still needed out of files that are mostly dead.
func (v *Volume) compact() error {
	var sparse []*file
	v.mu.Lock()
	for _, f := range v.files.all() {
		needed := int64(f.live+f.held) * record.PageSize
		if needed > 0 && needed*sparseBelow < f.size && !f.stuck && !v.appendsToLocked(f) {
			sparse = append(sparse, f)
		}
		if f.users == 0 && !f.recent && (!f.unsynced || f.id >= cacheFiles) {
			f.close()
		}
		f.recent = false
	}
	v.mu.Unlock()
	for _, f := range sparse {
		if err := v.vacate(f, func(uint32) bool { return true }); err != nil {
			return err
		}
	}
	return nil
}

// deleteDead checkpoints, and deletes the files that nothing points into. A log
// file may go only once the index durably says so, since replay from an earlier
// checkpoint would need it. The caller holds saveMu.
func (v *Volume) deleteDead() error {
	var dead []*file
	v.mu.Lock()
	for _, f := range v.files.all() {
		// A file beyond the appender is one that it failed to start, and will make again.
		started := f.id <= v.log.written.File || f.id >= cacheFiles && f.id <= v.cache.written.File
		if f.live == 0 && f.held == 0 && f.users == 0 && started {
			dead = append(dead, f)
		}
	}
	v.mu.Unlock()

	err := v.checkpoint(len(dead) > 0)
	if err == nil && len(dead) > 0 && dead[0].id < cacheFiles {
		err = v.sealDurably()
	}

	// No sync may be on its way to a file that is deleted.
	v.syncMu.Lock()
	v.mu.Lock()
	dead = slices.DeleteFunc(dead, func(f *file) bool {
		return f.users > 0 || (f.id < cacheFiles || v.keepsAllLocked()) && (err != nil || v.failed != nil)
	})
	for _, f := range dead {
		f.close()
		if f.size = 0; err == nil {
			delete(v.files.byID, f.id)
		}
	}
	v.mu.Unlock()
	v.syncMu.Unlock()
	for _, f := range dead {
		if removeErr := v.files.fs.Remove(f.path); !errors.Is(removeErr, fs.ErrNotExist) {
			err = errors.Join(err, removeErr)
		}
	}
	return err
}
