package objstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// A network file system caches a folder's entries, and the fact that a name was
// missing, for up to a minute. A store that trusted that cache would report "no new
// commit" when there is one. NFS drops both caches when it fetches the folder's
// attributes and sees that they have changed. The functions in this file force that
// fetch.

// retryIfMissing runs call, which accesses path. If call finds that path does not
// exist, retryIfMissing revalidates the file system's cache and runs call again.
func retryIfMissing(path string, call func() error) error {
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
	case !errors.Is(openErr, fs.ErrPermission): // we may have no right to read a folder above the store
		return openErr
	}
	dropMissingName(path)
	return call()
}

// stat is os.Stat, but does not trust a cached "no such file".
func stat(path string) (info fs.FileInfo, err error) {
	err = retryIfMissing(path, func() (err error) {
		info, err = os.Stat(path)
		return err
	})
	return info, err
}

// openFile opens a file for reading. Unlike a stat, an open makes NFS ask its server
// whether the file still exists.
func openFile(path string) (file *os.File, err error) {
	err = retryIfMissing(path, func() (err error) {
		file, err = os.Open(path)
		return err
	})
	return file, err
}

// openFolder opens a folder, and makes sure that reading it returns its current entries
// and not cached ones.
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
