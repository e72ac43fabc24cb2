package replica

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"graft"
	"graft/remote"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
)

const erasedSuffix = ".erased"

var errForgetful = fmt.Errorf("%w: it has lost some of what was written to it", graft.ErrDamaged)

func (s *Store) recover() error {
	slots, err := s.index.slots()
	if err != nil {
		return fmt.Errorf("index %s: %w", s.index.dir, err)
	}
	dirs, err := s.sweepDirs(slots)
	if err != nil {
		return err
	}
	if err := s.identify(slots); err != nil {
		return fmt.Errorf("index %s: %w", s.index.dir, err)
	}
	for _, at := range slots {
		v := newVolume(s, at)
		if err := v.loadState(); err != nil {
			v.cancel()
			return fmt.Errorf("index %s: %w", s.index.dir, err)
		}
		if v.fixed || !slices.Contains(dirs, at) {
			if !v.fixed {
				s.logger.Warn("forgetting a volume whose directory is gone", "volume", v.base.Volume, "dir", v.Dir())
			}
			if err := errors.Join(v.shut(false), s.erase(at)); err != nil {
				return err
			}
			continue
		}
		if err := v.recover(); err != nil {
			if errors.Is(err, graft.ErrDamaged) {
				err = fmt.Errorf("%w; to start again from the remote, run `graft daemon stop` and move %s away", err, v.Dir())
			}
			s.logger.Error("cannot recover a volume", "volume", v.base.Volume, "err", err)
			v.failed, v.unusable = err, err
		}
		s.volumes = append(s.volumes, v)
	}
	return nil
}

// identify reads the store's own row, or writes it if the store is new.
func (s *Store) identify(slots []slot) error {
	b, err := s.index.get([]byte(storeKey))
	if err != nil {
		return err
	}
	if b == nil && len(slots) > 0 {
		return errForgetful
	}
	if b == nil {
		s.client = remote.NewClientID()
		batch := s.index.db.NewBatch()
		defer batch.Close()
		if err := s.describeLocked(batch); err != nil {
			return err
		}
		return batch.Commit(pebble.Sync)
	}
	var m localpb.Store
	if err := unmarshal(b, &m); err != nil {
		return err
	}
	if m.GetMagic() != storeMagic || m.GetVersion() != storeVersion {
		return fmt.Errorf("%w: format %q, version %d; this release reads version %d", graft.ErrUnsupported, m.GetMagic(), m.GetVersion(), storeVersion)
	}
	s.lastSlot = slices.Max(append(slots, slot(m.GetLastSlot())))
	return s.client.UnmarshalBinary(m.GetClient())
}

// sweepDirs deletes what a crash left of adding or erasing a volume, and
// returns the known slots that have their directory.
func (s *Store) sweepDirs(known []slot) ([]slot, error) {
	names, err := s.fs.List(s.volumesDir())
	if err != nil {
		return nil, err
	}
	var found []slot
	for _, name := range names {
		dir := s.fs.PathJoin(s.volumesDir(), name)
		number, erased := strings.CutSuffix(name, erasedSuffix)
		n, err := strconv.ParseUint(number, 10, 64)
		if err != nil {
			continue
		}
		if !erased {
			if slices.Contains(known, slot(n)) {
				found = append(found, slot(n))
				continue
			}
			content, err := s.fs.List(dir)
			if err != nil {
				return nil, err
			}
			if len(content) > 0 {
				return nil, fmt.Errorf("index %s is %w: it does not know the volume in %s; move that directory away to go on without it",
					s.index.dir, graft.ErrDamaged, dir)
			}
		}
		if err := s.fs.RemoveAll(dir); err != nil {
			return nil, err
		}
	}
	return found, nil
}

func (v *Volume) loadState() error {
	b, err := v.store.index.get(v.slot.key(stateTag))
	if err != nil {
		return err
	}
	if b == nil {
		return errForgetful
	}
	var m localpb.State
	if err := unmarshal(b, &m); err != nil {
		return err
	}
	var d decoder
	v.state = d.state(&m)
	v.files.salt = record.Salt(m.GetSalt())
	v.saved = record.Position{File: record.FileID(m.GetLogFile()), Offset: m.GetLogOffset()}
	v.cache.written.File = max(cacheFiles, record.FileID(m.GetLastCacheFile()))
	v.settings, err = v.store.index.get(v.slot.key(settingsTag))
	return errors.Join(err, d.err)
}

// recover brings a volume from its last checkpoint to the end of its log.
func (v *Volume) recover() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.loadGenerationLocked(); err != nil {
		return fmt.Errorf("index %s: %w", v.store.index.dir, err)
	}
	if err := v.loadFilesLocked(); err != nil {
		return err
	}
	if err := v.holdPreparedLocked(); err != nil {
		return err
	}
	if err := v.replayLocked(); err != nil {
		return err
	}
	if err := v.loadStandingLocked(); err != nil {
		return fmt.Errorf("index %s: %w", v.store.index.dir, err)
	}
	for id := range v.files.byID {
		v.cache.written.File = max(v.cache.written.File, id)
	}
	if v.prepared == nil {
		return nil
	}
	// It may have been acknowledged, and nobody is left to say otherwise.
	return v.recordLocked(&localpb.Change{Kind: &localpb.Change_Verdict{Verdict: true}})
}

func (v *Volume) loadGenerationLocked() error {
	var found []uint32
	err := v.store.index.scan(v.slot, generationTag, func(n uint32, _ []byte) error {
		found = append(found, n)
		return nil
	})
	if err != nil {
		return err
	}
	if len(found) != 2 || found[0] != 0 {
		return errForgetful
	}
	v.generation = found[1]
	return nil
}

func (v *Volume) loadFilesLocked() error {
	err := v.store.index.scan(v.slot, fileTag, func(id uint32, value []byte) error {
		var m localpb.File
		if err := unmarshal(value, &m); err != nil {
			return err
		}
		var d decoder
		f := v.files.get(record.FileID(id))
		f.live, f.chunks = int(m.GetLive()), d.set(m.GetChunks())
		v.table.rows.Or(f.chunks)
		return d.err
	})
	if err != nil {
		return fmt.Errorf("index %s: %w", v.store.index.dir, err)
	}
	names, err := v.files.fs.List(v.Dir())
	if err != nil {
		return err
	}
	for _, name := range names {
		if id, ok := parseFileName(name); ok {
			f := v.files.get(id)
			info, err := v.files.fs.Stat(f.path)
			if err != nil {
				return err
			}
			f.size, f.created = info.Size(), info.ModTime()
			f.unsynced = id >= cacheFiles // a killed process may have left it so
		}
	}
	return nil
}
