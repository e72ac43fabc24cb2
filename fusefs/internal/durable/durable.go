// Package durable writes files so that they survive a power cut.
package durable

import (
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
)

// WriteFile replaces the file at path with what write produces. After a crash
// the file has either its old content or all of the new content.
func WriteFile(path string, write func(io.Writer) error) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(write(f), f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// CopyFile is WriteFile with the whole content of source.
func CopyFile(path string, source io.ReaderAt) error {
	return WriteFile(path, func(w io.Writer) error {
		_, err := io.Copy(w, io.NewSectionReader(source, 0, math.MaxInt64))
		return err
	})
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
