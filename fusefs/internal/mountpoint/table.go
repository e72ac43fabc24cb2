//go:build linux

package mountpoint

import (
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Subtype makes the table of mounts show a Graft mount as "fuse.graft".
const Subtype = "graft"

// IsGraft reports whether the topmost mount at path, in this process's namespace,
// is a Graft mount, live or dead. It reads the table of mounts, and does not touch
// the path. For that reason it must not use mountinfo.Mounted, which does.
func IsGraft(path string) (bool, error) {
	table, err := mountinfo.GetMounts(nil)
	return topmostIsGraft(table, path), err
}

// topmostIsGraft relies on the kernel listing a mount after those that it covers.
func topmostIsGraft(table []*mountinfo.Info, path string) bool {
	for _, mount := range slices.Backward(table) {
		if mount.Mountpoint == path {
			return mount.FSType == "fuse."+Subtype
		}
	}
	return false
}

// IsLive reports whether path is a Graft mount whose daemon answers. It sends that
// daemon a request, so a process that serves mounts must not call it.
func IsLive(path string) bool {
	mounted, _ := IsGraft(path)
	var stat unix.Statfs_t
	return mounted && unix.Statfs(path, &stat) == nil && stat.Type == unix.FUSE_SUPER_MAGIC
}
