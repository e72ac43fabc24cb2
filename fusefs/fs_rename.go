//go:build linux

package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/tracker"
)

func (s *fileSystem) Rename(interrupted <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	_, fromSQLite := s.layout.sqliteKind(in.NodeId, oldName)
	_, toSQLite := s.layout.sqliteKind(in.Newdir, newName)
	switch {
	case in.Flags&^unix.RENAME_NOREPLACE != 0:
		return fuse.EINVAL
	case s.layout.isVolumeName(in.NodeId, oldName):
		// The volume cannot become a side file. EXDEV makes tools such as mv copy it.
		return fuse.EXDEV
	case s.layout.isVolumeName(in.Newdir, newName):
		return s.errno.ofVolume(s.renameOverVolume(s.conn.Caller(interrupted, &in.InHeader), in.NodeId, oldName))
	case fromSQLite || toSQLite:
		return s.errno.ofSQLiteFile(s.renameSQLiteFile(in, oldName, newName))
	}
	return plainErrno(s.files.rename(in, oldName, newName))
}

// renameSQLiteFile serves a rename from or to the name of one of SQLite's side files.
// Only a regular file may have such a name. Every check that can refuse the rename
// comes before the file is moved.
func (s *fileSystem) renameSQLiteFile(in *fuse.RenameIn, oldName, newName string) error {
	from, fromSQLite := s.layout.sqliteKind(in.NodeId, oldName)
	to, toSQLite := s.layout.sqliteKind(in.Newdir, newName)
	var unlinked []tracker.Kind // the names that lose their present file
	if fromSQLite {
		unlinked = append(unlinked, from)
	}
	if toSQLite {
		unlinked = append(unlinked, to)
	}
	if err := s.files.checkRegular(in.NodeId, oldName); err != nil {
		return err
	}
	for _, kind := range unlinked {
		if err := s.prepareUnlink(kind); err != nil {
			return err
		}
	}
	return s.committer.run(func() error {
		for _, kind := range unlinked {
			if err := s.tracker.CheckUnlink(kind); err != nil {
				return err
			}
		}
		if err := s.files.rename(in, oldName, newName); err != nil {
			return err
		}
		var err error
		if fromSQLite {
			_, err = s.tracker.UnlinkChecked(from)
		}
		if toSQLite {
			err = errors.Join(err, s.tracker.RenamedTo(to))
		}
		if err != nil { // the file has moved, so the rename must not fail now
			s.log.Warn("cannot follow the rename of a file of SQLite's", "err", err)
		}
		return nil
	})
}
