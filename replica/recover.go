package replica

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"graft"
	"graft/remote"
	"graft/replica/internal/index"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
)

// recover loads the store's volumes. It runs before the store is shared.
func (s *Store) recover() error {
	slots, err := s.index.Slots()
	if err != nil {
		return s.index.Annotate(err)
	}
	withDirs, err := s.removeLeftoverDirs(slots)
	if err != nil {
		return err
	}
	if err := s.loadOrCreateStoreRow(slots); err != nil {
		return s.index.Annotate(err)
	}
	for _, slot := range slots {
		stored, err := loadStoredVolume(s.index, slot)
		if err != nil {
			return s.index.Annotate(err)
		}
		id := stored.state.base.Volume
		if stored.state.fixed || !slices.Contains(withDirs, slot) {
			if !stored.state.fixed {
				s.logger.Warn("forgetting a volume whose directory is gone", "volume", id, "dir", s.slotDir(slot))
			}
			if err := s.erase(slot); err != nil {
				return err
			}
			continue
		}
		v := newVolume(s, slot, stored)
		if err := v.flusher.recover(); err != nil {
			if errors.Is(err, graft.ErrDamaged) {
				err = fmt.Errorf("%w; to start again from the remote, run `graft daemon stop` and move %s away", err, v.Dir())
			}
			s.logger.Error("cannot recover a volume", "volume", v.ID(), "err", err)
			v.local.close(err)
		}
		s.volumes = append(s.volumes, v)
	}
	return nil
}

func (s *Store) loadOrCreateStoreRow(slots []index.Slot) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	b, err := s.index.Get([]byte(index.StoreKey))
	if err != nil {
		return err
	}
	if b == nil && len(slots) > 0 {
		return index.ErrLostWrites
	}
	if b == nil {
		s.client = remote.NewClientID()
		batch := s.index.NewBatch()
		defer batch.Close()
		s.addStoreRowLocked(batch)
		return batch.Commit(true)
	}
	var m localpb.Store
	if err := index.Unmarshal(b, &m); err != nil {
		return err
	}
	if m.GetMagic() != storeMagic || m.GetVersion() != storeVersion {
		return fmt.Errorf("%w: format %q, version %d; this release reads version %d", graft.ErrUnsupported, m.GetMagic(), m.GetVersion(), storeVersion)
	}
	s.lastSlot = slices.Max(append(slots, index.Slot(m.GetLastSlot())))
	return s.client.UnmarshalBinary(m.GetClient())
}

// removeLeftoverDirs deletes the directories that a crash left behind while a
// volume was being added or erased. It returns the known slots that have a directory.
func (s *Store) removeLeftoverDirs(known []index.Slot) ([]index.Slot, error) {
	names, err := s.fs.List(s.volumesDir())
	if err != nil {
		return nil, err
	}
	var found []index.Slot
	for _, name := range names {
		dir := s.fs.PathJoin(s.volumesDir(), name)
		number, erased := strings.CutSuffix(name, erasedSuffix)
		n, err := strconv.ParseUint(number, 10, 64)
		if err != nil {
			continue
		}
		if !erased {
			if slices.Contains(known, index.Slot(n)) {
				found = append(found, index.Slot(n))
				continue
			}
			content, err := s.fs.List(dir)
			if err != nil {
				return nil, err
			}
			if len(content) > 0 {
				return nil, fmt.Errorf("index %s is %w: it does not know the volume in %s; move that directory away to go on without it",
					s.index.Dir(), graft.ErrDamaged, dir)
			}
		}
		if err := s.fs.RemoveAll(dir); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// A storedVolume is a volume as of the last flush of the index.
type storedVolume struct {
	state         durableState
	salt          record.Salt
	replayFrom    record.Position
	lastCacheFile record.FileID
	settings      []byte
}

func loadStoredVolume(db *index.DB, slot index.Slot) (storedVolume, error) {
	b, err := db.Get(slot.Key(index.StateTag))
	if err != nil {
		return storedVolume{}, err
	}
	if b == nil {
		return storedVolume{}, index.ErrLostWrites
	}
	var m localpb.State
	if err := index.Unmarshal(b, &m); err != nil {
		return storedVolume{}, err
	}
	var d decoder
	stored := storedVolume{
		state:         d.state(&m),
		salt:          record.Salt(m.GetSalt()),
		replayFrom:    record.Position{File: record.FileID(m.GetLogFile()), Offset: m.GetLogOffset()},
		lastCacheFile: record.FileID(m.GetLastCacheFile()),
	}
	stored.settings, err = db.Get(slot.Key(index.SettingsTag))
	return stored, errors.Join(err, d.err)
}

// recover brings a volume from its last flush to the end of its log.
func (f *indexFlusher) recover() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	l := f.local
	l.mu.Lock()
	defer l.mu.Unlock()
	generation, err := f.index.Generation(f.slot)
	if err != nil {
		return f.index.Annotate(err)
	}
	f.generation = generation
	if err := l.table.Load(); err != nil {
		return err
	}
	if err := l.replayLocked(f.replayFrom); err != nil {
		return err
	}
	b, err := f.index.Get(f.slot.Key(index.RemoteStatusTag))
	if err == nil {
		err = l.loadRemoteStatusLocked(b)
	}
	if err != nil {
		return f.index.Annotate(err)
	}
	if l.prepared == nil {
		return nil
	}
	// The prepared commit may have been acknowledged to a program, so it must count.
	return l.recordLocked(decisionChange(true))
}

// replayLocked applies the log from a position to its end.
func (l *localState) replayLocked(from record.Position) error {
	if err := l.pinPreparedLocked(); err != nil {
		return err
	}
	l.log.Register(l.table.Files())
	if err := l.log.LoadFiles(); err != nil {
		return err
	}
	err := l.log.Replay(from, l.indexDir, func(payload []byte) error {
		var change localpb.Change
		if err := index.Unmarshal(payload, &change); err != nil {
			return err
		}
		return l.applyLocked(&change)
	})
	if err != nil {
		return err
	}
	// A replayed pull may refer to a cache file that the crash lost.
	l.log.Register(l.table.Files())
	return nil
}

// loadRemoteStatusLocked is called after the replay, because which parts of the
// stored status still apply depends on the volume's newest id and base.
func (l *localState) loadRemoteStatusLocked(stored []byte) error {
	var m localpb.RemoteStatus
	if err := proto.Unmarshal(stored, &m); err != nil {
		return fmt.Errorf("%w: %w", graft.ErrDamaged, err)
	}
	l.remoteStatus.Load(&m, l.base)

	since := time.Unix(0, m.GetUnpushedSince())
	if LSN(m.GetUnpushedLsn()) != l.pushed+1 {
		// No flush followed the oldest unpushed commit, so it was among the last
		// writes to the log.
		since = l.log.Stat(l.log.End().File).Created
		if since.IsZero() {
			since = time.Now()
		}
	}
	l.commitTimes = commitTimes{{l.pushed + 1, since}}
	return nil
}
