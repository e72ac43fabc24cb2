package pagelog

import (
	"errors"
	"io/fs"
	"time"

	"graft"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/extent"
	"graft/replica/internal/record"
)

// FileInfo describes a file at one moment.
type FileInfo struct {
	ID      record.FileID
	Size    int64
	Created time.Time
	// Appending says that new records go to this file.
	Appending bool
	// Idle says that nothing reads, writes or syncs the file, and that no
	// appender will create it later.
	Idle bool
}

// Files describes all files, in order of id.
func (l *Log) Files() []FileInfo {
	l.mu.Lock()
	defer l.mu.Unlock()
	infos := make([]FileInfo, 0, len(l.files.byID))
	for _, f := range l.files.sorted() {
		infos = append(infos, l.describeLocked(f))
	}
	return infos
}

// Stat describes one file. It returns the zero FileInfo for an unknown id.
func (l *Log) Stat(id record.FileID) FileInfo {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.files.byID[id]; f != nil {
		return l.describeLocked(f)
	}
	return FileInfo{}
}

func (l *Log) describeLocked(f *File) FileInfo {
	// A file beyond its appender's position is one that the appender failed to
	// create, and will create again.
	started := f.id <= l.log.written.File || IsCache(f.id) && f.id <= l.cache.written.File
	return FileInfo{
		ID: f.id, Size: f.size, Created: f.created,
		Appending: f == l.log.file || f == l.cache.file,
		Idle:      f.users == 0 && started,
	}
}

// EndFile makes sure that nothing more is appended to the file, so that it can
// become idle.
func (l *Log) EndFile(id record.FileID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, a := range []*Appender{&l.log, &l.cache} {
		if a.file != nil && a.file.id == id {
			a.endFile()
		}
	}
}

// CloseIdleFiles closes the files that were not used since the previous call. A
// log file stays open until it is synced, so that the sync sees any write error.
func (l *Log) CloseIdleFiles() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files.sorted() {
		if f.users == 0 && !f.recentlyUsed && (!f.unsynced || IsCache(f.id)) {
			f.close()
		}
		f.recentlyUsed = false
	}
}

// A Destination is one of the two sequences of files.
type Destination int

// The destinations of Copy.
const (
	ToLog Destination = iota
	ToCache
)

// Copy appends copies of the pages of one chunk. It returns the locations of the
// copies, and a run of one page for each page that was damaged and so not copied.
func (l *Log) Copy(runs extent.Runs, to Destination) (copies, damaged extent.Runs, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(runs) == 0 || l.failed != nil {
		return nil, nil, l.failed
	}
	// Copying lets the caller free more than it takes, so it may use the page reserve.
	if err := l.space.Require(2*diskspace.IndexReserve + runs.Pages()*record.PageSize); err != nil {
		return nil, nil, err
	}
	var readErr error
	add := func(a *Appender) {
		readErr = WithChunkBuffer(func(buf []byte) error {
			for _, r := range runs {
				for r.Count > 0 {
					intact, err := l.readRunLocked(r, buf)
					for i := range intact {
						copies = a.AddPage(copies, r.First+uint32(i), buf[i*graft.PageSize:][:graft.PageSize])
					}
					if err == nil {
						break
					}
					if !errors.Is(err, graft.ErrDamaged) {
						return err
					}
					bad := r.Start() + uint64(intact)
					damaged = append(damaged, r.Part(bad, bad+1))
					r = r.Part(bad+1, r.End())
				}
			}
			return nil
		})
	}
	if to == ToLog {
		err = l.appendLocked(add)
	} else {
		err = l.appendToCacheLocked(add)
	}
	if err := errors.Join(err, readErr); err != nil {
		return nil, nil, err
	}
	return copies, damaged, nil
}

// DeleteOptions say how far the caller's own records agree with a deletion.
type DeleteOptions struct {
	// IndexDurable says that the index durably records that the files are not
	// needed. Without that, log files are kept, and Files goes on listing the
	// deleted cache files with size zero, so that the caller tries again.
	IndexDurable bool
	// CacheIsOnlyCopy gives cache files the same protection as log files.
	CacheIsOnlyCopy bool
}

// Delete deletes those of the files that are not in use and that opts allow it
// to. It returns the ids that Files no longer lists.
func (l *Log) Delete(ids []record.FileID, opts DeleteOptions) (forgotten []record.FileID, err error) {
	var paths []string
	l.syncMu.Lock() // a Sync in progress may have listed one of the files
	l.mu.Lock()
	safe := opts.IndexDurable && l.failed == nil
	for _, id := range ids {
		f := l.files.byID[id]
		if f == nil || f.users > 0 || !safe && (!IsCache(id) || opts.CacheIsOnlyCopy) {
			continue
		}
		f.close()
		f.size = 0
		paths = append(paths, f.path)
		if opts.IndexDurable {
			delete(l.files.byID, id)
			forgotten = append(forgotten, id)
		}
	}
	l.mu.Unlock()
	l.syncMu.Unlock()

	for _, path := range paths {
		if removeErr := l.files.fs.Remove(path); !errors.Is(removeErr, fs.ErrNotExist) {
			err = errors.Join(err, removeErr)
		}
	}
	return forgotten, err
}
