//go:build linux

package mountpoint

import (
	"strings"
	"sync"
)

// own has the mount points that this process serves, and therefore must not touch.
var own = struct {
	mu    sync.Mutex // guards paths
	paths map[string]bool
}{paths: map[string]bool{}}

// Reserve records that this process is about to serve a mount at path. It fails if
// the process already does.
func Reserve(path string) error {
	own.mu.Lock()
	defer own.mu.Unlock()
	if own.paths[path] {
		return errInUse(path)
	}
	own.paths[path] = true
	return nil
}

// Release undoes Reserve.
func Release(path string) {
	own.mu.Lock()
	defer own.mu.Unlock()
	delete(own.paths, path)
}

// OwnMountOver returns the reserved mount point that equals or contains path.
func OwnMountOver(path string) (mount string, found bool) {
	own.mu.Lock()
	defer own.mu.Unlock()
	for mount := range own.paths {
		if within(path, mount) {
			return mount, true
		}
	}
	return "", false
}

func within(path, dir string) bool { return path == dir || strings.HasPrefix(path, dir+"/") }
