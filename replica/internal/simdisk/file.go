package simdisk

import (
	"io"
	"io/fs"
	"path"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A file is an open node.
type file struct {
	disk   *Disk
	node   *node
	path   string
	offset int64
	closed atomic.Bool
}

// do calls the hook, and then runs the I/O. step is told whether the hook has made it fail.
func (f *file) do(op Op, step func(fail bool)) error {
	if f.closed.Load() {
		panic("simdisk: " + f.path + " is used after it was closed")
	}
	err := f.disk.callHook(op, f.path)
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	step(err != nil)
	return err
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do(Read, func(fail bool) {
		if !fail {
			n = f.node.read(p, offset)
		}
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	err := f.do(Write, func(fail bool) {
		if fail {
			p = p[:len(p)/2]
		}
		f.node.write(p, offset)
	})
	return len(p), err
}

func (f *file) Sync() error {
	return f.do(Sync, func(fail bool) {
		if fail {
			f.node.dirty = nil
		} else {
			f.node.sync()
		}
	})
}

func (f *file) Read(p []byte) (int, error) {
	n, err := f.ReadAt(p, f.offset)
	f.offset += int64(n)
	if n > 0 {
		return n, nil
	}
	return 0, err
}

func (f *file) Write(p []byte) (int, error) {
	n, err := f.WriteAt(p, f.offset)
	f.offset += int64(n)
	return n, err
}

func (f *file) Close() error {
	f.closed.Store(true)
	return nil
}

func (f *file) Stat() (vfs.FileInfo, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	return info{path.Base(f.path), f.node.data.size, f.node.modified, f.node.names != nil}, nil
}

func (f *file) SyncData() error              { return f.Sync() }
func (*file) SyncTo(int64) (bool, error)     { return false, nil }
func (*file) Preallocate(int64, int64) error { return nil }
func (*file) Prefetch(int64, int64) error    { return nil }
func (*file) Fd() uintptr                    { return vfs.InvalidFd }

type info struct {
	name     string
	size     int64
	modified time.Time
	dir      bool
}

func (i info) Name() string         { return i.name }
func (i info) Size() int64          { return i.size }
func (i info) ModTime() time.Time   { return i.modified }
func (i info) IsDir() bool          { return i.dir }
func (info) Sys() any               { return nil }
func (info) DeviceID() vfs.DeviceID { return vfs.DeviceID{} }

func (i info) Mode() fs.FileMode {
	if i.dir {
		return fs.ModeDir | 0o700
	}
	return 0o600
}
