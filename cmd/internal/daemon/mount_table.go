package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"graft/cmd/internal/datadir"
	"graft/fusefs"
)

// finalCommitTimeout is how long a new mount waits for an earlier one that is in
// its way. umount(8) returns before the earlier mount has made its last commit.
const finalCommitTimeout = time.Second

// A mount is a mount point, from its reservation until the cleanup after its end.
type mount struct {
	path     string
	readOnly bool
	// fs is set before the volume points to the mount.
	fs *fusefs.Mount
	// ended is closed once the path and the volume can be mounted again.
	ended chan struct{}
	// forced ends when a forced unmount begins, which must not wait for a request.
	forced context.Context
	force  context.CancelFunc
	// undoCreation removes the local copy and the volume, if they were made for
	// this mount. It may be called after the mount has ended.
	undoCreation func(context.Context) error

	// unmountMu guards dead, and is held for the whole of an unmount.
	unmountMu sync.Mutex
	// dead means that the mount ended while programs had files open. The kernel
	// still has it, and fails every request.
	dead bool
}

func newMount(path string, readOnly bool) *mount {
	forced, force := context.WithCancel(context.Background())
	return &mount{path: path, readOnly: readOnly, ended: make(chan struct{}), forced: forced, force: force}
}

// awaitEndBriefly gives a mount that may be ending the time to finish.
func (m *mount) awaitEndBriefly() {
	select {
	case <-m.ended:
	case <-time.After(finalCommitTimeout):
	}
}

// unmount ends the mount. If that succeeds, it returns once the path and the
// volume are free. The warning names the programs that still used the mount.
func (m *mount) unmount(how fusefs.UnmountMode) (warning string, err error) {
	if how == fusefs.KeepDeadMount || how == fusefs.Detach {
		m.force()
	}
	m.unmountMu.Lock()
	cutOff, err := m.fs.Unmount(how)
	if cutOff != "" {
		warning = fmt.Sprintf("%s was in use by %s, which now gets errors", m.path, cutOff)
		if how == fusefs.KeepDeadMount {
			m.dead = true
			warning += "; it stays as a dead mount until the next `graft mount` or `graft unmount`"
		}
	}
	m.unmountMu.Unlock()
	select {
	case <-m.fs.Done():
		<-m.ended
	default:
	}
	return warning, err
}

func (m *mount) isDead() bool {
	m.unmountMu.Lock()
	defer m.unmountMu.Unlock()
	return m.dead
}

// A mountTable has the mount points in use. None of them lies inside another.
type mountTable struct {
	mu     sync.Mutex // guards mounts
	mounts map[string]*mount
}

func newMountTable() *mountTable { return &mountTable{mounts: map[string]*mount{}} }

// reserve takes m's path. If it succeeds, the caller must free m later.
func (t *mountTable) reserve(m *mount) error {
	t.mu.Lock()
	earlier := t.mounts[m.path]
	t.mu.Unlock()
	if earlier != nil {
		earlier.awaitEndBriefly()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for path := range t.mounts {
		if datadir.Within(m.path, path) || datadir.Within(path, m.path) {
			return fmt.Errorf("the mount point %s is in use: a volume is mounted at %s", m.path, path)
		}
	}
	t.mounts[m.path] = m
	return nil
}

func (t *mountTable) free(m *mount) {
	t.mu.Lock()
	delete(t.mounts, m.path)
	t.mu.Unlock()
	close(m.ended)
}

// containing returns the mount point at or above path.
func (t *mountTable) containing(path string) (mountpoint string, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for mountpoint := range t.mounts {
		if datadir.Within(path, mountpoint) {
			return mountpoint, true
		}
	}
	return "", false
}

func (t *mountTable) all() []*mount {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.mounts))
}

func (t *mountTable) count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.mounts)
}
