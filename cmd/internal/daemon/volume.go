package daemon

import (
	"cmp"
	"log/slog"
	"sync"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/fusefs"
	"graft/remote/pool"
	"graft/replica"
)

// A volume is this client's copy of a volume, with the daemon's settings for it
// and its mount.
type volume struct {
	replica *replica.Volume
	remotes *remotes
	dir     datadir.Dir
	// fixedMountpoint is set for the copy that a mount with --at shows. Such a copy
	// is fixed at one commit, and is removed when its mount ends.
	fixedMountpoint string

	// mu guards the fields below. To change the first three, a caller must also
	// hold the volume's id lock, unless the volume is one that it has just made: the
	// copy for a fixed mount, or the fork that a reset saves.
	mu       sync.Mutex
	settings settings
	// remote is the volume's own remote: the one that its settings name.
	remote *pool.Remote
	// mount is nil while the volume is not mounted.
	mount *mount
	// provisionalPulls counts the calls of pullUnconfirmed that are in progress.
	provisionalPulls int
	// imports counts the imports into this volume that are in progress.
	imports int
}

func (v *volume) id() graft.VolumeID { return v.replica.ID() }

func (v *volume) ref() control.Ref {
	return control.Ref{ID: v.id(), FixedMountpoint: v.fixedMountpoint}
}

// label is what messages call the volume.
func (v *volume) label() string { return cmp.Or(v.replica.Name(), v.id().String()) }

func (v *volume) isFixed() bool { return v.fixedMountpoint != "" }

func (v *volume) settingsAndMount() (settings, *mount) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.settings, v.mount
}

func (v *volume) currentSettings() settings {
	s, _ := v.settingsAndMount()
	return s
}

func (v *volume) currentMount() *mount {
	_, m := v.settingsAndMount()
	return m
}

func (v *volume) setMount(m *mount) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.mount = m
}

// updateSettings changes the settings durably. The caller holds the volume's id lock.
func (v *volume) updateSettings(change func(*settings)) error {
	old := v.currentSettings()
	updated := old
	change(&updated)
	if updated == old {
		return nil
	}
	if err := v.replica.SetSettings(updated.encode()); err != nil {
		return err
	}
	v.replica.SetDoubted(updated.Unconfirmed)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.settings = updated
	return nil
}

func (v *volume) addProvisionalPulls(delta int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.provisionalPulls += delta
}

func (v *volume) hasProvisionalPull() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.provisionalPulls > 0
}

func (v *volume) addImports(delta int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.imports += delta
}

func (v *volume) hasImport() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.imports > 0
}

// syncUnmounted sets up the background work of a volume that is not mounted. It
// pushes but never pulls, because only a mount can tell when a pull is safe.
func (v *volume) syncUnmounted() {
	s := v.currentSettings()
	v.replica.SetSyncOptions(replica.SyncOptions{Push: s.Sync.Pushes(), PushInterval: s.PushInterval})
}

// changeContent runs work that may change the volume's content, whether or not
// the volume is mounted. The caller holds the volume's id lock.
func (v *volume) changeContent(log *slog.Logger, work func() error) error {
	if v.currentMount() != nil {
		return work()
	}
	return fusefs.WhileUnmounted(v.replica, log, work)
}

// pushPending reports whether the background push has commits to send, and can
// still succeed.
func (v *volume) pushPending() bool {
	if !v.currentSettings().Sync.Pushes() {
		return false
	}
	status := v.replica.Status()
	return status.UnpushedCommits > 0 && !needsUser(status)
}

// needsUser reports whether a volume cannot push until a person has acted. A
// rejection that an earlier daemon stored does not count: each daemon tries once.
func needsUser(s replica.Status) bool {
	return s.State == replica.Conflict || s.State == replica.Rejected && !s.RejectedEarlier
}

// hasUnpushedData reports whether this client has data that the remote never got.
func (v *volume) hasUnpushedData() bool {
	status := v.replica.Status()
	return status.UnpushedCommits > 0 || status.Withheld.Reason != ""
}
