package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/record"
)

// cacheFiles is the lowest id of a cache file. Log files have those below.
const cacheFiles record.FileID = 1 << 31

func fileName(id record.FileID) string {
	if id >= cacheFiles {
		return fmt.Sprintf("%08d.cache", id-cacheFiles)
	}
	return fmt.Sprintf("%08d.log", id)
}

func parseFileName(name string) (record.FileID, bool) {
	number, kind, _ := strings.Cut(name, ".")
	n, err := strconv.ParseUint(number, 10, 31)
	id := record.FileID(n)
	if kind == "cache" {
		id += cacheFiles
	}
	return id, err == nil && name == fileName(id)
}

// A file is a log or cache file. The volume's mu guards its fields.
type file struct {
	id      record.FileID
	path    string
	size    int64
	created time.Time

	live    int             // pages that the table has here
	chunks  *roaring.Bitmap // at least the chunks of those pages
	changed bool            // live or chunks differ from the index
	held    int             // pages that a pageMap has here
	stuck   bool            // holds a damaged page that cannot be fetched again

	handle   vfs.File
	users    int  // reads and syncs in progress, which need handle to stay
	recent   bool // used since the last sweep
	unsynced bool
}

// A fileSet is the files of a volume.
type fileSet struct {
	fs   vfs.FS
	dir  string
	salt record.Salt
	byID map[record.FileID]*file
}

// get returns the file's entry. One that is not on disk fails when it is read.
func (s *fileSet) get(id record.FileID) *file {
	f := s.byID[id]
	if f == nil {
		f = &file{id: id, path: s.fs.PathJoin(s.dir, fileName(id)), created: time.Now(), chunks: roaring.New()}
		s.byID[id] = f
	}
	return f
}

// all returns the files by id, so that the same history does the same I/O.
func (s *fileSet) all() []*file {
	return slices.SortedFunc(maps.Values(s.byID), func(a, b *file) int { return cmp.Compare(a.id, b.id) })
}

// use keeps the file's handle open until the caller lowers f.users.
func (s *fileSet) use(id record.FileID) (*file, error) {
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
	f.recent = true
	return f, nil
}

func (f *file) close() {
	if f.handle != nil {
		_ = f.handle.Close() // what had to be durable was synced
		f.handle = nil
	}
}

// buffers hold the records of a chunk on their way to or from a file.
var buffers = sync.Pool{New: func() any { return new(make([]byte, 0, (chunkPages+2)*record.PageSize)) }}

// readRun copies a run's pages from a file that is in use into dst. It returns
// how many were sound before the first error.
func (s *fileSet) readRun(f *file, r run, dst []byte) (int, error) {
	pooled := buffers.Get().(*[]byte)
	defer buffers.Put(pooled)
	buf := (*pooled)[:r.count*record.PageSize]
	n, err := f.handle.ReadAt(buf, int64(r.at.Offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, fmt.Errorf("%w: %s: %w", graft.ErrDamaged, f.path, err)
	}
	for i := range int(r.count) {
		start, page := i*record.PageSize, pageset.Index(r.first)+pageset.Index(i)
		got, ok := s.salt.Parse(buf[min(start, n):n], r.at.Plus(start))
		if !ok || got.Kind != record.Page || got.Page != page {
			return i, fmt.Errorf("%w: page %d at offset %d of %s", graft.ErrDamaged, page, r.at.Plus(start).Offset, f.path)
		}
		copy(dst[i*graft.PageSize:], got.Payload)
	}
	return int(r.count), nil
}

// readRunLocked is readRun for a caller that holds the volume's mu throughout.
func (s *fileSet) readRunLocked(r run, dst []byte) (int, error) {
	f, err := s.use(r.at.File)
	if err != nil {
		return 0, err
	}
	defer func() { f.users-- }()
	return s.readRun(f, r, dst)
}

func syncDir(fs vfs.FS, path string) error {
	dir, err := fs.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
