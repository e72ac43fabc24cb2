//go:build linux

package fusefs

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// graftMounts returns the paths in this process's namespace at which the topmost
// mount is Graft's.
func graftMounts() (map[string]bool, error) {
	table, err := os.ReadFile("/proc/self/mounts")
	paths := map[string]bool{}
	for line := range strings.Lines(string(table)) {
		if fields := strings.Split(line, " "); len(fields) > 2 {
			paths[mountEscapes.Replace(fields[1])] = fields[2] == "fuse."+subtype
		}
	}
	return paths, err
}

// Detached reports whether the mount's path has stopped leading to it, as after
// `umount -l`. It does not touch the path.
func (m *Mount) Detached() bool {
	paths, err := graftMounts()
	return err == nil && !paths[m.opts.Path]
}

// Shows reports whether path leads this process into a live Graft mount. The
// process that serves mounts must not call it.
func Shows(path string) bool {
	paths, _ := graftMounts()
	var stat unix.Statfs_t
	return paths[path] && unix.Statfs(path, &stat) == nil && stat.Type == unix.FUSE_SUPER_MAGIC
}
