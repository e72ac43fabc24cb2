//go:build linux

// Package journals finds and moves the files on disk in which databases keep
// transactions that the volume may lack: SQLite's journal and WAL, and DuckDB's WAL.
//
// The tracker follows SQLite's files in a directory mount. It does not follow
// DuckDB's WAL, nor SQLite's files beside a single-file mount. Such an untracked
// journal is valid only for the content that it was written on, so no pull applies
// while it exists.
package journals

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"graft/fusefs/internal/durable"
	"graft/fusefs/internal/mountpoint"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// DuckDBSuffix is what DuckDB adds to a database's name for its WAL.
const DuckDBSuffix = ".wal"

// Files are the journals of one mount. A journal is identified by the suffix that
// it adds to the name of the volume's file.
type Files struct {
	Dir  mountstate.Dir
	Side *sidedir.Dir
	// MountPath is the mount point, and Name is the name of the volume's file.
	MountPath, Name string
	// SingleFile says that the mount point is the volume's file itself.
	SingleFile bool
	Log        *slog.Logger
}

// stem returns the path on disk to which the journals add their suffixes.
func (j *Files) stem() string {
	if j.SingleFile {
		return j.MountPath
	}
	return filepath.Join(j.Dir.SidePath(), j.Name)
}

// Untracked returns the suffixes of the untracked journals that hold data.
func (j *Files) Untracked() ([]string, error) { return find(j.stem(), j.SingleFile) }

// All returns the suffixes of the journals that hold data, tracked or not.
func (j *Files) All() ([]string, error) { return find(j.stem(), true) }

func find(stem string, withSQLite bool) (suffixes []string, err error) {
	check := func(suffix string, holdsData func(string) (bool, error)) {
		found, checkErr := holdsData(stem + suffix)
		err = errors.Join(err, checkErr)
		if found {
			suffixes = append(suffixes, suffix)
		}
	}
	check(DuckDBSuffix, HasContent)
	if withSQLite {
		check(tracker.WAL.Suffix(), HasContent)
		check(tracker.Journal.Suffix(), IsRollbackJournal)
	}
	return suffixes, err
}

// CarryOver renames the last mount's journals to match the file's new name. It
// fails if they hold data and programs would not find them in this mount.
func (j *Files) CarryOver(last mountstate.State) error {
	if old := last.Beside; old != "" && old != j.MountPath {
		if _, hidden := mountpoint.OwnMountOver(filepath.Dir(old)); !hidden {
			if suffixes, _ := find(old, true); len(suffixes) > 0 {
				return fmt.Errorf("%s%s holds transactions that the volume lacks; mount it at %s and open the database there, or delete that file",
					old, suffixes[0], old)
			}
		}
	}
	old := filepath.Join(j.Dir.SidePath(), last.Name)
	suffixes, err := find(old, j.Dir.HasDraft())
	switch {
	case len(suffixes) == 0 || old == j.stem():
		return err
	case j.SingleFile:
		return fmt.Errorf("the side file %s%s holds transactions that the volume lacks; mount it on a directory and open the database there", last.Name, suffixes[0])
	}
	for _, suffix := range suffixes {
		if err := j.Side.Rename(last.Name+suffix, j.Name+suffix, 0); err != nil {
			return err
		}
	}
	return j.Side.SyncDir(".")
}

// CopyTo copies journals into the side files of another volume.
func (j *Files) CopyTo(to mountstate.Dir, suffixes []string) error {
	if err := os.MkdirAll(to.SidePath(), 0o700); err != nil {
		return err
	}
	for _, suffix := range suffixes {
		f, err := sqlite.OpenRegular(j.stem()+suffix, os.O_RDONLY)
		if err != nil {
			return err
		}
		if err := errors.Join(durable.CopyFile(filepath.Join(to.SidePath(), j.Name+suffix), f), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// RemoveUntracked deletes those of the journals that are untracked. The tracker
// empties the others itself. The removal is durable after Sync.
func (j *Files) RemoveUntracked(suffixes []string) error {
	for _, suffix := range suffixes {
		if suffix != DuckDBSuffix && !j.SingleFile {
			continue
		}
		if err := os.Remove(j.stem() + suffix); err != nil {
			return err
		}
	}
	return nil
}

// Sync syncs the directory that holds the journals.
func (j *Files) Sync() error { return durable.SyncDir(filepath.Dir(j.stem())) }

// HasContent reports whether path is a regular file that is not empty.
func HasContent(path string) (bool, error) {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && info.Mode().IsRegular() && info.Size() > 0, err
}

// IsRollbackJournal reports whether the file has a valid header of a SQLite rollback
// journal. Such a journal is either in use, or hot: its writer has died.
func IsRollbackJournal(path string) (bool, error) {
	f, err := sqlite.OpenRegular(path, os.O_RDONLY)
	if sqlite.IsAbsent(err) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer f.Close()
	_, valid, err := sqlite.ReadJournal(f)
	return valid, err
}
