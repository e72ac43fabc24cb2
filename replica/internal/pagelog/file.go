package pagelog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"graft"
	"graft/replica/internal/record"
)

// CacheFileBase is added to a cache file's number to give its id. Log files have
// the ids below it.
const CacheFileBase record.FileID = 1 << 31

// IsCache reports whether the id is that of a cache file.
func IsCache(id record.FileID) bool { return id >= CacheFileBase }

// FileName returns the name of a file within the volume's directory.
func FileName(id record.FileID) string {
	if IsCache(id) {
		return fmt.Sprintf("%08d.cache", id-CacheFileBase)
	}
	return fmt.Sprintf("%08d.log", id)
}

func parseFileName(name string) (record.FileID, bool) {
	number, kind, _ := strings.Cut(name, ".")
	n, err := strconv.ParseUint(number, 10, 31)
	id := record.FileID(n)
	if kind == "cache" {
		id += CacheFileBase
	}
	return id, err == nil && name == FileName(id)
}

// A File is a log or cache file.
type File struct {
	id   record.FileID
	path string
	salt record.Salt

	// Log.mu guards the fields below. The handle does not change while users is
	// above zero, so a user may read it without the lock.
	size         int64
	created      time.Time
	handle       vfs.File // nil while the file is closed
	users        int      // reads, syncs and appenders that need the handle
	recentlyUsed bool     // acquired since the last CloseIdleFiles
	unsynced     bool
}

func (f *File) close() {
	if f.handle != nil {
		_ = f.handle.Close() // everything that had to be durable has been synced
		f.handle = nil
	}
}

// A fileSet is the files of a volume. Log.mu guards byID; the other fields never change.
type fileSet struct {
	fs   vfs.FS
	dir  string
	salt record.Salt
	byID map[record.FileID]*File
}

// get returns the file's entry, and adds one if there is none. The file need not
// exist on disk.
func (s *fileSet) get(id record.FileID) *File {
	f := s.byID[id]
	if f == nil {
		f = &File{id: id, path: s.fs.PathJoin(s.dir, FileName(id)), salt: s.salt, created: time.Now()}
		s.byID[id] = f
	}
	return f
}

// sorted returns the files in order of id, so that a replayed simulation does
// the same I/O.
func (s *fileSet) sorted() []*File {
	return slices.SortedFunc(maps.Values(s.byID), func(a, b *File) int { return cmp.Compare(a.id, b.id) })
}

// acquire opens the file if necessary. It stays open until the caller
// decrements its users.
func (s *fileSet) acquire(id record.FileID) (*File, error) {
	f := s.get(id)
	if f.handle == nil {
		handle, err := s.fs.Open(f.path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%w: %s is missing", graft.ErrDamaged, f.path)
		}
		if err != nil {
			return nil, err
		}
		f.handle = handle
	}
	f.users++
	f.recentlyUsed = true
	return f, nil
}
