// Package pagelog stores one volume's pages in append-only files.
//
// There are two sequences of files. The log files hold the pages that were
// written on this client, and every change of the volume's state. The cache
// files hold copies of pages that the remote also has. Package record defines
// the bytes of both.
//
// The log is also the volume's write-ahead log. A commit appends its pages and
// then a change record that lists them, and is durable after one sync. After
// each sync, a seal record notes how far the log has been synced. Replay uses the
// seals to tell damage in synced data from an unsynced tail that a crash tore.
//
// The package does not know which pages are still needed. The caller tracks
// that, and decides which files to delete.
package pagelog

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"graft/replica/internal/diskspace"
	"graft/replica/internal/record"
)

// Options set up a Log. All fields but LastCacheFile are required.
type Options struct {
	FS    vfs.FS
	Dir   string
	Salt  record.Salt
	Space *diskspace.Monitor
	// FileSize is the size at which a file is ended and the next one is started.
	FileSize int64
	// LastCacheFile is the highest id that a cache file has had, if any.
	LastCacheFile record.FileID

	// OnRotate is called when a file has reached FileSize, and OnFailure when
	// the log stops taking writes. Neither may call the Log.
	OnRotate  func()
	OnFailure func(error)
}

// A Log is the log and cache files of one volume. It is safe for concurrent use.
type Log struct {
	space     *diskspace.Monitor
	onFailure func(error)

	// syncMu is held throughout a Sync, so that a second Sync cannot return
	// before the first has learned its outcome. It is taken before mu.
	syncMu sync.Mutex

	// mu guards the fields below, and the fields of every File. It is held
	// during a write, but not during a sync, except in Replay.
	mu         sync.Mutex
	files      fileSet
	log, cache Appender
	mustSync   record.Position // Sync has work to do while synced is before this
	synced     record.Position // the log is durable up to here
	failed     error           // why nothing more can be written, or nil
}

// New returns an empty Log, without any I/O. To continue with the files that are
// already in the directory, call LoadFiles and Replay before anything else.
func New(opts Options) *Log {
	l := &Log{space: opts.Space, onFailure: opts.OnFailure}
	l.files = fileSet{fs: opts.FS, dir: opts.Dir, salt: opts.Salt, byID: map[record.FileID]*File{}}
	l.log = Appender{files: &l.files, fileSize: opts.FileSize, onRotate: opts.OnRotate}
	l.cache = l.log
	l.cache.written.File = max(CacheFileBase, opts.LastCacheFile)
	return l
}

// Dir returns the directory of the files.
func (l *Log) Dir() string { return l.files.dir }

// Salt returns Options.Salt.
func (l *Log) Salt() record.Salt { return l.files.salt }

// End returns the position after the last record of the log.
func (l *Log) End() record.Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.log.written
}

// LastCacheFile returns the value for Options.LastCacheFile after a restart.
func (l *Log) LastCacheFile() record.FileID {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.cache.written.File
}

// Append writes the records that add gives to the Appender to the log, in one
// write. They are durable after the next Sync. add must not call the Log, and
// should add no more than about a chunk of pages.
//
// If the disk is full, Append fails and may be tried again. After any other
// failed write, the log takes no more writes.
func (l *Log) Append(add func(*Appender)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.appendLocked(add)
}

// AppendRedundant is Append for records whose loss in a crash changes nothing.
// They do not make the next Sync go to the disk.
func (l *Log) AppendRedundant(add func(*Appender)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	mustSync := l.mustSync
	err := l.appendLocked(add)
	l.mustSync = mustSync
	return err
}

func (l *Log) appendLocked(add func(*Appender)) error {
	if l.failed != nil {
		return l.failed
	}
	if err := l.log.begin(); err != nil {
		return err
	}
	add(&l.log)
	err := l.log.flush()
	switch {
	case err == nil:
		l.mustSync = l.log.written
	case !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT):
		return l.failLocked(err)
	}
	return err
}

// AppendToCache is Append for the cache files. It first checks that the disk has
// room for that many pages. A failed write does not stop later writes, since the
// pages can be fetched again.
func (l *Log) AppendToCache(pages int, add func(*Appender)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failed != nil || pages == 0 {
		return l.failed
	}
	if err := l.space.Take(int64(pages) * record.PageSize); err != nil {
		return err
	}
	return l.appendToCacheLocked(add)
}

func (l *Log) appendToCacheLocked(add func(*Appender)) error {
	if err := l.cache.begin(); err != nil {
		return err
	}
	add(&l.cache)
	return l.cache.flush()
}

// Err returns why the log takes no more writes, or nil.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failed
}

// Fail makes all later writes and syncs fail, and returns the error that they
// will return. Reads still work.
func (l *Log) Fail(cause error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failLocked(cause)
}

// failLocked is permanent, because after a failed write or sync the content of
// the disk is unknown. A later sync could report success for bytes that the
// kernel has dropped.
func (l *Log) failLocked(cause error) error {
	if l.failed == nil {
		l.failed = fmt.Errorf("the local store failed: %w; see to the disk, then run `graft daemon stop` and mount again", cause)
		l.onFailure(cause)
	}
	return l.failed
}

// Close closes the files that are not in use, without syncing them. Later writes
// and syncs fail with the given error.
func (l *Log) Close(reason error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failed = reason
	l.log.endFile()
	l.cache.endFile()
	for _, f := range l.files.byID {
		if f.users == 0 {
			f.close()
		}
	}
}
