package pagelog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"

	"graft"
	"graft/replica/internal/dirsync"
	"graft/replica/internal/record"
)

// LoadFiles learns which files are in the directory.
func (l *Log) LoadFiles() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	names, err := l.files.fs.List(l.files.dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		id, ok := parseFileName(name)
		if !ok {
			continue
		}
		f := l.registerLocked(id)
		info, err := l.files.fs.Stat(f.path)
		if err != nil {
			return err
		}
		f.size = info.Size()
		f.created = info.ModTime()
		// A killed process may not have synced its cache files. Replay syncs the log files.
		f.unsynced = IsCache(id)
	}
	return nil
}

// Register tells the log of files that the caller has references to. A crash may
// have lost such a cache file, and its id must not be used again. Call Register
// during recovery only.
func (l *Log) Register(ids []record.FileID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range ids {
		l.registerLocked(id)
	}
}

func (l *Log) registerLocked(id record.FileID) *File {
	l.cache.written.File = max(l.cache.written.File, id)
	return l.files.get(id)
}

// Replay calls apply with the payload of each change record, from the given
// position up to the first record that fails its check. If a seal says that the
// log was synced beyond that record, the log is damaged. Otherwise a crash tore
// the tail, and Replay drops it.
//
// apply must not call the Log. indexDir is where the position was stored, for
// error messages.
func (l *Log) Replay(from record.Position, indexDir string, apply func(change []byte) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	ids := slices.DeleteFunc(slices.Sorted(maps.Keys(l.files.byID)), func(id record.FileID) bool {
		return id < from.File || IsCache(id)
	})
	r := replayer{files: &l.files, apply: apply, ends: map[record.FileID]uint32{}}
	for _, id := range ids {
		if err := r.scanFile(id); err != nil {
			return err
		}
	}
	end, err := r.replay(from)
	if err != nil {
		return err
	}
	if end.Before(r.sealed) {
		return r.damageError(end, indexDir)
	}

	for _, id := range ids {
		if id > end.File {
			if err := l.files.fs.Remove(l.files.get(id).path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			delete(l.files.byID, id)
		}
	}
	l.log.written = end
	l.mustSync = end
	l.synced = end
	return dirsync.Sync(l.files.fs, l.files.dir)
}

// A replayer holds the state of one Replay.
type replayer struct {
	files *fileSet
	apply func(change []byte) error

	// sealed is the furthest position that any seal names.
	sealed record.Position
	// ends has the end offset of each file, as the header of its successor gives it.
	ends map[record.FileID]uint32
}

// scanFile reads a file's header and seals. It syncs the file first, because
// what a killed process wrote may exist only in the kernel's memory.
func (r *replayer) scanFile(id record.FileID) error {
	if err := r.syncAndDropCache(id); err != nil {
		return err
	}
	content, err := r.readFile(id)
	if err != nil {
		return err
	}
	if header, ok := r.files.salt.Parse(content, record.Position{File: id}); ok {
		previousEnd, ok := header.PreviousEnd()
		if !ok {
			return fmt.Errorf("%w: %s was written by a later release of Graft", graft.ErrUnsupported, r.files.get(id).path)
		}
		r.ends[id-1] = previousEnd
	}
	for synced := range r.files.salt.Seals(id, content) {
		if r.sealed.Before(synced) {
			r.sealed = synced
		}
	}
	return nil
}

func (r *replayer) syncAndDropCache(id record.FileID) error {
	handle, err := r.files.fs.OpenReadWrite(r.files.get(id).path, "replica")
	if err != nil {
		return err
	}
	err = handle.SyncData()
	// After an earlier failed sync, the kernel may cache bytes that the disk never got.
	dropCache(handle)
	return errors.Join(err, handle.Close())
}

// readFile returns no content for a file that was deleted or never created.
func (r *replayer) readFile(id record.FileID) ([]byte, error) {
	f := r.files.byID[id]
	if f == nil || f.size == 0 {
		return nil, nil
	}
	handle, err := r.files.fs.Open(f.path)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	content := make([]byte, f.size)
	if _, err := io.ReadFull(handle, content); err != nil {
		return nil, fmt.Errorf("reading %s: %w", f.path, err)
	}
	return content, nil
}

// replay goes from file to file, and returns the position at which it stopped.
func (r *replayer) replay(at record.Position) (record.Position, error) {
	for {
		content, err := r.readFile(at.File)
		if err != nil {
			return at, err
		}
		end, hasSuccessor := r.ends[at.File]
		if hasSuccessor {
			content = content[:min(len(content), int(end))]
		}
		at, err = r.replayFile(content, at)
		if err != nil || !hasSuccessor || at.Offset != end {
			return at, err
		}
		at = record.Position{File: at.File + 1, Offset: uint32(record.HeaderSize)}
	}
}

func (r *replayer) replayFile(content []byte, at record.Position) (record.Position, error) {
	for int(at.Offset) < len(content) {
		rest := content[at.Offset:]
		parsed, ok := r.files.salt.Parse(rest, at)
		if !ok {
			size, ok := r.files.salt.Skip(rest, at)
			if !ok || !at.Before(r.sealed) {
				break
			}
			at = at.Plus(size)
			continue
		}
		if parsed.Kind == record.Change {
			if err := r.apply(parsed.Payload); err != nil {
				return at, fmt.Errorf("offset %d of %s: %w", at.Offset, r.files.get(at.File).path, err)
			}
		}
		at = at.Plus(parsed.Size())
	}
	return at, nil
}

// damageError names the files that may have stopped replay before the sealed position.
func (r *replayer) damageError(at record.Position, indexDir string) error {
	this := r.files.get(at.File)
	next := r.files.get(at.File + 1)
	end, hasSuccessor := r.ends[at.File]
	text := fmt.Sprintf("the log breaks off at offset %d of %s, though more was synced", at.Offset, this.path)
	switch {
	case this.size > 0 && hasSuccessor && at.Offset < end:
	case this.size > 0 && next.size > 0:
		text += fmt.Sprintf(", or the start of %s is unreadable", next.path)
	default:
		text += fmt.Sprintf("; if a log file is missing, the index %s may have lost its last changes", indexDir)
	}
	return fmt.Errorf("%w: %s", graft.ErrDamaged, text)
}
