package index

import (
	"errors"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"graft/replica/internal/dirsync"
)

// markerSyncFS syncs the directory before and after Pebble creates a marker,
// which is the file whose name says which manifest is current. Pebble creates the
// manifest, creates its marker and removes the old marker, with one directory
// sync for all three. A power cut before that sync could keep any subset of them.
type markerSyncFS struct{ vfs.FS }

func (fs markerSyncFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if !strings.HasPrefix(fs.PathBase(name), "marker.") {
		return fs.FS.Create(name, category)
	}
	if err := dirsync.Sync(fs, fs.PathDir(name)); err != nil {
		return nil, err
	}
	f, err := fs.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	if err := dirsync.Sync(fs, fs.PathDir(name)); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}
