package simulation

import (
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"

	"graft/fusefs/internal/tracker"
)

// A unixVFS makes, for one process, the same system calls as SQLite's own Unix VFS.
type unixVFS struct{ p *process }

func (v unixVFS) FullPathname(name string) (string, error) { return name, nil }

func (v unixVFS) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	if !strings.HasPrefix(name, databaseName) {
		return v.p.otherFiles.Open(name, flags)
	}
	p := v.p
	p.step("open", name)
	access := tracker.ReadWrite
	if flags&vfs.OPEN_READONLY != 0 {
		access = tracker.ReadOnly
	}
	if flags&vfs.OPEN_CREATE == 0 && p.w.folder.twin[name] == nil {
		return nil, 0, sqlite3.CANTOPEN
	}
	d, err := p.w.folder.open(name, access)
	if err != nil {
		return nil, 0, err
	}
	f := &file{p: p, descriptor: d}
	f.noPowersafeOverwrite = p.w.noPowersafeOverwrite
	if name == databaseName {
		f.chunk = p.chunk
		p.index = newIndexUser(p, flags)
	}
	p.files = append(p.files, f)
	return f, flags, nil
}

func (v unixVFS) Delete(name string, syncDir bool) error {
	if !strings.HasPrefix(name, databaseName) {
		return v.p.otherFiles.Delete(name, syncDir)
	}
	v.p.step("unlink", name)
	if v.p.w.folder.twin[name] == nil {
		return sqlite3.IOERR_DELETE_NOENT
	}
	return v.p.w.folder.unlink(name)
}

func (v unixVFS) Access(name string, flags vfs.AccessFlag) (bool, error) {
	if !strings.HasPrefix(name, databaseName) {
		return v.p.otherFiles.Access(name, flags)
	}
	v.p.beforeCall()
	return v.p.w.folder.hasContent(name), nil
}

// A file is the database, its journal or its WAL, as one process has it open.
type file struct {
	unixDevice
	p          *process
	descriptor *descriptor
	chunk      int64
}

func (f *file) name() string { return f.descriptor.name }

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	f.p.beforeCall()
	return f.descriptor.ReadAt(p, offset)
}

func (f *file) Size() (int64, error) {
	f.p.beforeCall()
	return f.descriptor.length(), nil
}

func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	f.p.step("write", f.name(), offset, int64(len(p)))
	f.p.noteWrite(f.name(), offset)
	return f.descriptor.WriteAt(p, offset)
}

func (f *file) Truncate(length int64) error {
	length = f.roundUp(length)
	f.p.step("truncate", f.name(), length)
	f.p.noteResize(f.name())
	if f.name() == databaseName {
		f.p.w.endsInGrowth = f.p.has(walName) && f.p.synchronous == syncOff && length > f.descriptor.plain.Length()
	}
	return f.descriptor.truncate(length)
}

func (f *file) roundUp(length int64) int64 {
	if f.chunk == 0 {
		return length
	}
	return (length + f.chunk - 1) / f.chunk * f.chunk
}

// SizeHint grows the file by whole chunks. It uses fallocate, or writes a byte to each
// block as a build without fallocate does. SQLite also grows a file in order to map it.
func (f *file) SizeHint(length int64) error {
	old := f.descriptor.length()
	length = f.roundUp(length)
	mapped := f.p.growth == byTruncate && f.name() == databaseName
	switch {
	case length <= old, f.chunk == 0 && !mapped:
		return nil
	case f.chunk == 0:
		f.p.step("truncate", f.name(), length)
		f.p.noteGrowth(f.name())
		return f.descriptor.truncate(length)
	case f.p.growth != byWrites:
		f.p.step("allocate", f.name(), length)
		f.p.noteGrowth(f.name())
		return f.descriptor.allocate(length)
	}
	const block = 4096
	for at := old/block*block + block - 1; at < length+block-1; at += block {
		if _, err := f.WriteAt([]byte{0}, min(at, length-1)); err != nil {
			return err
		}
	}
	return nil
}

func (f *file) Sync(vfs.SyncFlag) error {
	f.p.step("sync", f.name())
	if f.name() == databaseName && f.p.unjournaled {
		f.p.w.noteInDoubt(f.descriptor.plain.data)
	}
	if err := f.descriptor.sync(); err != nil {
		if f.name() == walName {
			f.p.w.audit(false) // recovery after a crash may still commit the transaction
			f.p.w.releaseAll() // otherwise its close would look like deleting the WAL under a live connection
		}
		return err
	}
	f.p.noteSync(f.name())
	return nil
}

// Close does nothing for a dead process, whose files the kernel has closed.
func (f *file) Close() error {
	if f.p.dead {
		return nil
	}
	f.p.step("close", f.name())
	f.p.forget(f)
	f.descriptor.close(f.p.lockOwner)
	return nil
}

func (f *file) Lock(level vfs.LockLevel) error {
	f.p.step("lock", f.name(), int64(level))
	if f.p.readOnly && level > vfs.LOCK_SHARED {
		return sqlite3.IOERR_LOCK // fcntl wants a descriptor that can write
	}
	return f.p.w.locks.raise(f, level)
}

func (f *file) Unlock(level vfs.LockLevel) error {
	f.p.step("unlock", f.name(), int64(level))
	f.p.w.locks.lower(f, level)
	return nil
}

func (f *file) CheckReservedLock() (bool, error) {
	f.p.beforeCall()
	return f.p.w.locks.highest(nil) >= vfs.LOCK_RESERVED, nil
}

// PersistWAL reports true only during a close. SQLite itself misbehaves if it keeps the
// WAL while it switches out of WAL mode.
func (f *file) PersistWAL() bool { return f.p.keepsWAL && f.p.doing == "close" }

func (f *file) SetPersistWAL(bool) {}

// SharedMemory is called before each use of the wal-index, so each use counts as a step.
func (f *file) SharedMemory() vfs.SharedMemory {
	if f.name() != databaseName {
		return nil
	}
	f.p.step("use", indexName)
	f.p.index.prepare()
	return f.p.index.memory
}
