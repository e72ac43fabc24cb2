package simulation

import (
	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

// The names of SQLite's files.
const (
	databaseName = "data"
	journalName  = "data-journal"
	walName      = "data-wal"
	indexName    = "data-shm"
)

// plainFiles is a folder in memory, and a VFS for one connection at a time.
type plainFiles map[string]*content

func (files plainFiles) clone() plainFiles {
	copied := plainFiles{}
	for name, c := range files {
		copied[name] = contentOf(c.data)
	}
	return copied
}

func (files plainFiles) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	if name == "" {
		return plainFile{content: &content{}}, flags, nil
	}
	if files[name] == nil {
		if flags&vfs.OPEN_CREATE == 0 {
			return nil, 0, sqlite3.CANTOPEN
		}
		files[name] = &content{}
	}
	return plainFile{content: files[name]}, flags, nil
}

func (files plainFiles) Delete(name string, _ bool) error {
	delete(files, name)
	return nil
}

// Access treats an empty file as missing, as SQLite's own VFS does.
func (files plainFiles) Access(name string, _ vfs.AccessFlag) (bool, error) {
	return files[name] != nil && files[name].Length() > 0, nil
}

func (plainFiles) FullPathname(name string) (string, error) { return name, nil }

type plainFile struct {
	*content
	unixDevice
}

func (f plainFile) Size() (int64, error)           { return f.Length(), nil }
func (plainFile) Close() error                     { return nil }
func (plainFile) Sync(vfs.SyncFlag) error          { return nil }
func (plainFile) Lock(vfs.LockLevel) error         { return nil }
func (plainFile) Unlock(vfs.LockLevel) error       { return nil }
func (plainFile) CheckReservedLock() (bool, error) { return false, nil }

// unixDevice reports the same device properties as SQLite's own VFS on Linux.
type unixDevice struct{ noPowersafeOverwrite bool }

// SectorSize is no larger than any page. Otherwise this build of SQLite would assume that
// writes are atomic, and would skip the journal for a small transaction.
func (unixDevice) SectorSize() int { return 512 }

func (d unixDevice) DeviceCharacteristics() vfs.DeviceCharacteristic {
	if d.noPowersafeOverwrite {
		return vfs.IOCAP_SUBPAGE_READ
	}
	return vfs.IOCAP_SUBPAGE_READ | vfs.IOCAP_POWERSAFE_OVERWRITE
}
