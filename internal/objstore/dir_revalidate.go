package objstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// A network file system remembers that a name was missing, and what a folder
// held, for up to a minute. To a store that would mean "no new commit". NFS
// forgets both once it has fetched the folder's attributes and seen a change.

// uncached runs a call on path. If that finds nothing there, it has the file
// system forget what it knew, and runs the call again.
func uncached(path string, call func() error) error {
	err := call()
	parent := filepath.Dir(path)
	if !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	switch folder, openErr := openFolder(parent); {
	case openErr == nil:
		_ = folder.Close() // nothing was written
	case errors.Is(openErr, fs.ErrNotExist):
		return err
	case !errors.Is(openErr, fs.ErrPermission): // a folder above the store may be closed to us
		return openErr
	}
	forgetName(path)
	return call()
}

func stat(path string) (info fs.FileInfo, err error) {
	err = uncached(path, func() (err error) {
		info, err = os.Stat(path)
		return err
	})
	return info, err
}

// openFile opens a file for reading. Unlike a stat, that makes NFS ask its server
// whether the file is still there.
func openFile(path string) (file *os.File, err error) {
	err = uncached(path, func() (err error) {
		file, err = os.Open(path)
		return err
	})
	return file, err
}

// openFolder opens a folder, whose entries are then those of this moment.
func openFolder(path string) (*os.File, error) {
	folder, err := openFile(path)
	if err != nil {
		return nil, err
	}
	if err := fetchAttributes(folder); err != nil {
		_ = folder.Close() // nothing was written
		return nil, err
	}
	return folder, nil
}
