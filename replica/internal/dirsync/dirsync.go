// Package dirsync makes changes to directories durable.
package dirsync

import (
	"errors"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Sync makes the names in a directory durable.
func Sync(disk vfs.FS, path string) error {
	dir, err := disk.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// MkdirAll creates a directory and any missing parents, and makes their names
// durable. It skips the sync of a parent that this user may not open.
func MkdirAll(disk vfs.FS, path string) error {
	parent := disk.PathDir(path)
	if _, err := disk.Stat(path); err != nil && parent != path {
		if err := MkdirAll(disk, parent); err != nil {
			return err
		}
		if err := disk.MkdirAll(path, 0o700); err != nil {
			return err
		}
	}
	if err := Sync(disk, parent); err != nil && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}
