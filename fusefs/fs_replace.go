//go:build linux

package fusefs

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
)

// A program can replace the volume's file in two ways: it unlinks the name and
// creates it again, or it renames a side file over it. As on any file system,
// programs that have the old file open go on reading the old content.

// recreate serves a CREATE of the unlinked name. The file is then empty, as after O_TRUNC.
func (s *fileSystem) recreate(in *fuse.CreateIn, h *handle, out *fuse.CreateOut) error {
	if s.readOnly {
		return syscall.EROFS
	}
	s.files.awaitReleases()
	if !h.canWrite() {
		h.access = tracker.WriteOnly // so that its release commits the truncation
	}
	return s.committer.runInWrite(func() error {
		if err := s.replaceContent(nil); err != nil {
			return err
		}
		s.files.installCreated(in, h, &out.OpenOut)
		if err := s.state.Save(); err != nil {
			s.log.Warn("cannot keep the file's mode", "err", err)
		}
		return s.files.answerCreate(h, &out.EntryOut)
	})
}

// renameOverVolume makes a side file's content the volume's, in one commit.
func (s *fileSystem) renameOverVolume(caller fusedev.Caller, dirID uint64, name string) error {
	if s.readOnly {
		return syscall.EROFS
	}
	if _, isSQLite := s.layout.sqliteKind(dirID, name); isSQLite {
		return syscall.EXDEV
	}
	if err := s.committer.awaitReady(caller, caller.ReplyInterrupted); err != nil {
		return err
	}
	s.files.awaitReleases()
	if err := s.committer.runInWrite(func() error { return s.replaceWithSideFile(dirID, name) }); err != nil {
		return err
	}
	// The file has moved, so the rename must not fail now. If the remote refuses the
	// push, the status shows that, and so does the file's next fsync.
	if err := s.committer.awaitRemote(caller); err != nil {
		s.log.Warn("the renamed file is not in the remote", "err", err)
	}
	return nil
}

// replaceWithSideFile must run as an event of the committer.
func (s *fileSystem) replaceWithSideFile(dirID uint64, name string) error {
	n, path, err := s.files.renameSource(dirID, name)
	if err != nil {
		return err
	}
	source, err := s.side.Open(path, os.O_RDONLY)
	if err != nil {
		return syscall.Errno(plainErrno(err))
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	fill := func(to io.WriterAt) (int64, error) { return info.Size(), copySparse(to, source, info.Size()) }
	if err := s.replaceContent(fill); err != nil {
		return err
	}
	s.files.installRenamed(n, info)
	s.databases.Remove(path)
	if err := errors.Join(s.side.Unlink(path, 0), s.state.Save()); err != nil {
		s.log.Warn("tidying up after a rename", "err", err)
	}
	return nil
}

// replaceContent retires the node of the volume's file, and gives the volume the
// content that fill writes, or none if fill is nil. If it succeeds, the caller must
// install another node in the same event of the committer.
func (s *fileSystem) replaceContent(fill tracker.FillFunc) error {
	err := s.tracker.Replace(s.files.retireFile, fill)
	if err != nil {
		s.files.reinstateFile()
	}
	return err
}

// copySparse copies a file's data, and skips its holes.
func copySparse(to io.WriterAt, source *os.File, size int64) error {
	buf := make([]byte, 1<<20)
	for offset := int64(0); offset < size; {
		start, err := source.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, syscall.ENXIO) {
			break
		}
		if err == nil {
			offset, err = source.Seek(start, unix.SEEK_HOLE)
		}
		if err == nil {
			_, err = io.CopyBuffer(io.NewOffsetWriter(to, start), io.NewSectionReader(source, start, offset-start), buf)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
