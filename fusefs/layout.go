//go:build linux

package fusefs

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/tracker"
)

const (
	defaultName = "data"
	// maxNameLength leaves room for a journal's suffix within the limit of 255 bytes.
	maxNameLength = 240
)

// A layout says which names in a mount are special. It never changes.
type layout struct {
	mountPath  string
	name       string // of the volume's file
	singleFile bool   // the mount point is the volume's file, and there are no side files
}

func newLayout(opts Options, singleFile bool) (layout, error) {
	name := cmp.Or(opts.Name, defaultName)
	if singleFile {
		name = filepath.Base(opts.Path)
	}
	if strings.ContainsAny(name, "/\x00") || name == "." || name == ".." || len(name) > maxNameLength {
		return layout{}, fmt.Errorf("%w: %q cannot be a file's name", graft.ErrInvalid, name)
	}
	return layout{mountPath: opts.Path, name: name, singleFile: singleFile}, nil
}

// filePath returns the path by which programs reach the volume's file.
func (l layout) filePath() string {
	if l.singleFile {
		return l.mountPath
	}
	return filepath.Join(l.mountPath, l.name)
}

// isVolumeName reports whether a name in the given directory node is that of the
// volume's file, even if the file has been unlinked.
func (l layout) isVolumeName(dirID uint64, name string) bool {
	return dirID == fuse.FUSE_ROOT_ID && name == l.name
}

// sqliteKind reports whether a name in the given directory node is that of one of
// SQLite's side files: the rollback journal, WAL or wal-index of the volume's file.
func (l layout) sqliteKind(dirID uint64, name string) (tracker.Kind, bool) {
	if suffix, ok := strings.CutPrefix(name, l.name); ok && dirID == fuse.FUSE_ROOT_ID {
		for _, kind := range tracker.SideKinds {
			if suffix == kind.Suffix() {
				return kind, true
			}
		}
	}
	return 0, false
}

func (l layout) sqliteName(kind tracker.Kind) string { return l.name + kind.Suffix() }
