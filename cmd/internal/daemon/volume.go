package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"

	"graft"
	"graft/cmd/internal/control"
	"graft/fusefs"
	"graft/remote/pool"
	"graft/replica"
)

type volume struct {
	*replica.Volume
	// past is the mount point of an --at mount, and empty for a live volume.
	past string

	// mu guards the fields below, and is taken after the daemon's.
	mu       sync.Mutex
	settings settings
	link     *pool.Remote
	mount    *mount
	// provisionalPulls counts the calls of pullUnconfirmed that are under way.
	provisionalPulls int
}

func (v *volume) ref() control.Ref { return control.Ref{ID: v.ID(), Past: v.past} }

func (v *volume) label() string { return cmp.Or(v.Name(), v.ID().String()) }

func (v *volume) state() (settings, *mount) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.settings, v.mount
}

// update changes the settings durably. The caller holds the volume's claim.
func (v *volume) update(change func(*settings)) error {
	old, _ := v.state()
	s := old
	if change(&s); s == old {
		return nil
	}
	if err := v.SetSettings(s.encode()); err != nil {
		return err
	}
	v.SetDoubted(s.Unconfirmed)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.settings = s
	return nil
}

// syncUnmounted only pushes: whether a pull is safe, only a mount can tell.
func (v *volume) syncUnmounted() {
	s, _ := v.state()
	v.Sync(replica.SyncOptions{Push: s.Sync.Pushes(), PushInterval: s.PushInterval})
}

// owesPush reports whether a background push has work that it can yet finish.
func (v *volume) owesPush() bool {
	if s, _ := v.state(); !s.Sync.Pushes() {
		return false
	}
	status := v.Status()
	return status.UnpushedCommits > 0 && !stuck(status)
}

// hasOnlyCopy reports whether this client has anything that the remote never got.
func (v *volume) hasOnlyCopy() bool {
	status := v.Status()
	return status.UnpushedCommits > 0 || status.Withheld.Reason != ""
}

// stuck reports whether a volume waits for a person. Each daemon gives a
// rejected one another try.
func stuck(s replica.Status) bool {
	return s.State == replica.Conflict || s.State == replica.Rejected && !s.Recalled
}

// trackStore takes up the store's volumes that the daemon does not have yet.
func (d *daemon) trackStore() (added []*volume) {
	for _, rv := range d.store.Volumes() {
		d.mu.Lock()
		_, tracked := d.volumes[rv]
		_, adding := d.claims[rv.ID()]
		d.mu.Unlock()
		if tracked || adding {
			continue
		}
		v := &volume{Volume: rv}
		if err := json.Unmarshal(rv.Settings(), &v.settings); err != nil {
			d.log.Error("settings are unreadable; mount the volume with --remote", "volume", rv.ID())
		}
		if v.settings.DefaultRemote {
			v.settings.Remote = d.Dir.DefaultRemote()
		}
		v.link = d.links.Get(pool.Endpoint(v.settings.endpoint()))
		v.SetDoubted(v.settings.Unconfirmed)
		v.SetRemote(v.link)
		v.SetHost(fusefs.Unmounted(rv))
		v.syncUnmounted()
		d.mu.Lock()
		d.volumes[rv] = v
		d.mu.Unlock()
		added = append(added, v)
	}
	return added
}

// add makes local state for a volume. The caller holds its claim, unless it is
// for a mount of the past.
func (d *daemon) add(ctx context.Context, spec replica.Spec, s settings, past string) (*volume, error) {
	l, err := d.link(s.endpoint())
	if err != nil {
		return nil, err
	}
	spec.Remote, spec.Settings = l, s.encode()
	rv, err := d.store.Add(ctx, spec)
	if err != nil {
		l.Release()
		return nil, err
	}
	v := &volume{Volume: rv, past: past, settings: s, link: l}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.volumes[rv] = v
	return v, nil
}

// remove deletes a volume's local state, unpushed work too.
func (d *daemon) remove(v *volume) error {
	d.mu.Lock()
	delete(d.volumes, v.Volume)
	d.mu.Unlock()
	defer v.link.Release()
	return d.store.Remove(v.Volume)
}

func (d *daemon) allVolumes() []*volume {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Values(d.volumes))
}

// have returns nil for a volume that this client does not have.
func (d *daemon) have(ref control.Ref) *volume {
	for _, v := range d.allVolumes() {
		if v.ref() == ref {
			return v
		}
	}
	return nil
}

func (d *daemon) get(ref control.Ref) (*volume, error) {
	if v := d.have(ref); v != nil {
		return v, nil
	}
	return nil, fmt.Errorf("%w: this client no longer has volume %s", graft.ErrNotFound, ref.ID)
}

// claim waits until nobody else adds, mounts, resolves or removes the volume.
func (d *daemon) claim(ctx context.Context, id graft.VolumeID) (release func(), err error) {
	for {
		d.mu.Lock()
		other, taken := d.claims[id]
		if !taken {
			mine := make(chan struct{})
			d.claims[id] = mine
			d.mu.Unlock()
			return func() {
				d.mu.Lock()
				delete(d.claims, id)
				d.mu.Unlock()
				close(mine)
			}, nil
		}
		d.mu.Unlock()
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// claimed returns a volume with its claim.
func (d *daemon) claimed(ctx context.Context, ref control.Ref) (v *volume, release func(), err error) {
	if release, err = d.claim(ctx, ref.ID); err != nil {
		return nil, nil, err
	}
	if v, err = d.get(ref); err != nil {
		release()
	}
	return v, release, err
}
