package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/replica/internal/dirsync"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/index"
	"graft/replica/internal/record"
)

// erasedSuffix marks the directory of a volume that is being deleted.
const erasedSuffix = ".erased"

// A Spec describes a volume to add.
type Spec struct {
	Volume   remote.Volume
	Remote   remote.Remote
	Settings []byte
	// Fixed makes a copy that stays at commit At, and is deleted when the store
	// closes. A store may have other copies of the same volume.
	Fixed bool
	At    graft.Point
}

// initialGraft returns the graft from an empty volume to the snapshot that the spec asks for.
func (spec Spec) initialGraft(ctx context.Context) (remote.Graft, error) {
	req := remote.PullRequest{From: graft.Snapshot{Volume: spec.Volume.ID}}
	if !spec.At.IsZero() {
		at, err := spec.Remote.Snapshot(ctx, spec.Volume.ID, spec.At)
		if err != nil || at.LSN == 0 { // PullGraft would take LSN 0 to mean the newest commit
			return remote.Graft{To: at, Data: roaring.New()}, err
		}
		req.To = at.LSN
	}
	return spec.Remote.PullGraft(ctx, req)
}

// Add creates a local copy of a remote volume. It fetches no page.
func (s *Store) Add(ctx context.Context, spec Spec) (*Volume, error) {
	g, err := spec.initialGraft(ctx)
	if err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	if !spec.Fixed && slices.ContainsFunc(s.volumes, func(v *Volume) bool { return !v.local.fixed && v.ID() == spec.Volume.ID }) {
		return nil, fmt.Errorf("volume %s %w on this client", spec.Volume.ID, graft.ErrExists)
	}
	s.lastSlot++
	v := newVolume(s, s.lastSlot, storedVolume{
		state: durableState{
			name: spec.Volume.Name, fixed: spec.Fixed,
			base: g.To, length: g.To.Length, present: g.Data, dirty: roaring.New(),
		},
		salt:     record.Salt(rand.Uint32()),
		settings: spec.Settings,
	})
	v.connection.current = spec.Remote
	if err := s.createLocked(v); err != nil {
		v.cancel()
		return nil, errors.Join(err, s.fs.RemoveAll(v.Dir()))
	}
	s.volumes = append(s.volumes, v)
	return v, nil
}

// createLocked durably creates a new volume's directory, and then its rows.
func (s *Store) createLocked(v *Volume) error {
	if err := s.space.Require(diskspace.IndexReserve); err != nil {
		return err
	}
	if err := dirsync.MkdirAll(s.fs, v.Dir()); err != nil {
		return err
	}
	batch := s.index.NewBatch()
	defer batch.Close()
	s.addStoreRowLocked(batch)
	v.flusher.addFirstRows(batch)
	return batch.Commit(true)
}

// Remove forgets a volume and deletes its files, even if it has unpushed commits.
// If Remove fails, the volume is closed but still listed, and may come back after a restart.
func (s *Store) Remove(v *Volume) error {
	s.mu.Lock()
	closed := s.closed
	known := slices.Contains(s.volumes, v)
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
	if err := errors.Join(v.close(false), s.erase(v.slot)); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.volumes = slices.DeleteFunc(s.volumes, func(other *Volume) bool { return other == v })
	return nil
}

// erase deletes a volume's files and rows. It renames the directory first, so
// that a crash cannot leave log files that the index does not know. Recovery
// would take those as a sign that the index is damaged.
func (s *Store) erase(slot index.Slot) error {
	dir := s.slotDir(slot)
	if err := s.fs.Rename(dir, dir+erasedSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := dirsync.Sync(s.fs, s.volumesDir()); err != nil {
		return err
	}
	if err := s.fs.RemoveAll(dir + erasedSuffix); err != nil {
		return err
	}
	if s.space.Require(diskspace.IndexReserve) != nil {
		return nil //nolint:nilerr // recovery drops the rows of a volume with no directory
	}
	return s.index.DeleteSlot(slot)
}
