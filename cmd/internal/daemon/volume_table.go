package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/fusefs"
	"graft/replica"
)

// A volumeTable has the open volumes. It adds them to the store and removes them
// from it.
type volumeTable struct {
	store   *replica.Store
	remotes *remotes
	dir     datadir.Dir
	log     *slog.Logger

	// mu guards the fields below. It is never held while a volume is called.
	mu sync.Mutex
	// volumes is not keyed by id: an id changes when a conflict is resolved by a
	// fork, and copies for fixed mounts share the id of the ordinary copy.
	volumes map[*replica.Volume]*volume
	// idLocks has a channel for each locked id, which is closed at the release.
	idLocks map[graft.VolumeID]chan struct{}
}

func newVolumeTable(store *replica.Store, remotes *remotes, dir datadir.Dir, log *slog.Logger) *volumeTable {
	return &volumeTable{
		store:   store,
		remotes: remotes,
		dir:     dir,
		log:     log,
		volumes: map[*replica.Volume]*volume{},
		idLocks: map[graft.VolumeID]chan struct{}{},
	}
}

// lockID takes a volume's id lock, which works whether or not this client has
// the volume. A request holds it while it adds, mounts, resolves or removes the
// volume, or changes its settings. A free lock is granted even if ctx has ended.
func (t *volumeTable) lockID(ctx context.Context, id graft.VolumeID) (release func(), err error) {
	for {
		t.mu.Lock()
		released, taken := t.idLocks[id]
		if !taken {
			released = make(chan struct{})
			t.idLocks[id] = released
			t.mu.Unlock()
			return func() {
				t.mu.Lock()
				delete(t.idLocks, id)
				t.mu.Unlock()
				close(released)
			}, nil
		}
		t.mu.Unlock()
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// withIDLock runs work while it holds the lock on id.
func (t *volumeTable) withIDLock(ctx context.Context, id graft.VolumeID, work func() error) error {
	release, err := t.lockID(ctx, id)
	if err != nil {
		return err
	}
	defer release()
	return work()
}

// getWithIDLock is get for a caller that also needs the volume's id lock.
func (t *volumeTable) getWithIDLock(ctx context.Context, ref control.Ref) (v *volume, release func(), err error) {
	if release, err = t.lockID(ctx, ref.ID); err != nil {
		return nil, nil, err
	}
	if v, err = t.get(ref); err != nil {
		release()
	}
	return v, release, err
}

func (t *volumeTable) all() []*volume {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.volumes))
}

// lookup returns nil for a volume that this client does not have.
func (t *volumeTable) lookup(ref control.Ref) *volume {
	for _, v := range t.all() {
		if v.ref() == ref {
			return v
		}
	}
	return nil
}

// get is lookup for a caller that needs the volume to exist.
func (t *volumeTable) get(ref control.Ref) (*volume, error) {
	if v := t.lookup(ref); v != nil {
		return v, nil
	}
	return nil, fmt.Errorf("%w: this client no longer has volume %s", graft.ErrNotFound, ref.ID)
}

func (t *volumeTable) anyPushPending() bool {
	return slices.ContainsFunc(t.all(), (*volume).pushPending)
}

func (t *volumeTable) insert(v *volume) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.volumes[v.replica] = v
}

// loadFromStore adds the store's volumes that the table lacks, starts their
// background pushes, and returns them. It skips a locked id, whose volume another
// request may be adding or removing.
func (t *volumeTable) loadFromStore() (loaded []*volume) {
	for _, stored := range t.store.Volumes() {
		id := stored.ID()
		t.mu.Lock()
		_, present := t.volumes[stored]
		_, locked := t.idLocks[id]
		t.mu.Unlock()
		if present || locked {
			continue
		}
		v := &volume{replica: stored, remotes: t.remotes, dir: t.dir}
		if err := json.Unmarshal(stored.Settings(), &v.settings); err != nil {
			t.log.Error("settings are unreadable; mount the volume with --remote", "volume", id)
		}
		if v.settings.DefaultRemote {
			v.settings.Remote = t.dir.DefaultRemote()
		}
		v.remote = t.remotes.getUnchecked(v.settings.endpoint())
		stored.SetDoubted(v.settings.Unconfirmed)
		stored.SetRemote(v.remote)
		stored.SetHost(fusefs.UnmountedHost(stored))
		v.syncUnmounted()
		t.insert(v)
		loaded = append(loaded, v)
	}
	return loaded
}

// add makes a local copy of a volume. The caller holds the volume's id lock, unless
// the copy is for a fixed mount.
func (t *volumeTable) add(ctx context.Context, spec replica.Spec, s settings, fixedMountpoint string) (*volume, error) {
	own, err := t.remotes.get(s.endpoint())
	if err != nil {
		return nil, err
	}
	spec.Remote = own
	spec.Settings = s.encode()
	stored, err := t.store.Add(ctx, spec)
	if err != nil {
		own.Release()
		return nil, err
	}
	v := &volume{replica: stored, remotes: t.remotes, dir: t.dir, fixedMountpoint: fixedMountpoint, settings: s, remote: own}
	t.insert(v)
	return v, nil
}

// remove deletes a local copy, even if it has unpushed commits. The caller holds
// the volume's id lock, unless the copy is for a fixed mount.
func (t *volumeTable) remove(v *volume) error {
	t.mu.Lock()
	delete(t.volumes, v.replica)
	t.mu.Unlock()
	defer v.remote.Release()
	return t.store.Remove(v.replica)
}

// removeIfUnused deletes a local copy, unless it is mounted or hydrated, has ever
// been written to, or is the target of an import in progress.
func (t *volumeTable) removeIfUnused(ctx context.Context, ref control.Ref) (gone bool, err error) {
	v, release, err := t.getWithIDLock(ctx, ref)
	if errors.Is(err, graft.ErrNotFound) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer release()
	if v.currentMount() != nil || v.hasUnpushedData() || v.replica.Status().Hydrated || v.replica.NewestLSN() > 0 || v.hasImport() {
		return false, nil
	}
	err = t.remove(v)
	return err == nil, err
}
