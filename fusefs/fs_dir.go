//go:build linux

package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func (s *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return plainErrno(s.files.lookup(in.NodeId, name, out))
}

func (s *fileSystem) Forget(id, lookups uint64) { s.files.forget(id, lookups) }

// OpenDir answers ENOSYS, after which the kernel opens directories without a request.
func (*fileSystem) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (s *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries, err := s.files.list(in.NodeId)
	for _, entry := range entries {
		if entry.Off > in.Offset && !out.AddDirEntry(entry) {
			break
		}
	}
	return plainErrno(err)
}

func (s *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return plainErrno(s.files.syncDir(in.NodeId))
}

func (s *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	mkdir := func(dir int, name string) error { return unix.Mkdirat(dir, name, 0o700) }
	return plainErrno(s.files.makeEntry(&in.InHeader, name, syscall.S_IFDIR|in.Mode, out, mkdir))
}

func (s *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if fileType := in.Mode & syscall.S_IFMT; fileType == syscall.S_IFCHR || fileType == syscall.S_IFBLK {
		return fuse.EPERM
	}
	mknod := func(dir int, name string) error { return unix.Mknodat(dir, name, in.Mode, 0) }
	return plainErrno(s.files.makeEntry(&in.InHeader, name, in.Mode, out, mknod))
}

func (s *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	symlink := func(dir int, name string) error { return unix.Symlinkat(target, dir, name) }
	return plainErrno(s.files.makeEntry(in, name, syscall.S_IFLNK, out, symlink))
}

// Link answers EPERM, as other file systems without hard links do.
func (*fileSystem) Link(<-chan struct{}, *fuse.LinkIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (s *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := s.files.readlink(in.NodeId)
	return target, plainErrno(err)
}

func (s *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return plainErrno(s.files.remove(in.NodeId, name, unix.AT_REMOVEDIR))
}

func (s *fileSystem) Unlink(interrupted <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if kind, ok := s.layout.sqliteKind(in.NodeId, name); ok {
		return s.errno.ofSQLiteFile(s.unlinkSQLiteFile(s.conn.Caller(interrupted, in), kind, in.Pid))
	}
	return plainErrno(s.files.remove(in.NodeId, name, 0))
}
