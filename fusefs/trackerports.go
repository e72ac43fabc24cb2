//go:build linux

package fusefs

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"graft/fusefs/internal/durable"
	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// This file implements the interfaces through which the tracker reaches the volume,
// its own files and SQLite's side files.

// trackerVolume implements tracker.Volume.
type trackerVolume struct{ *replica.Volume }

func (v trackerVolume) View() tracker.View { return v.Volume.View() }

func (v trackerVolume) Commits() uint64 { return uint64(v.NewestLSN()) }

// diskFile implements tracker.File.
type diskFile struct{ *os.File }

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// trackerStore implements tracker.Store in the volume's local directory.
type trackerStore struct{ dir mountstate.Dir }

func (s trackerStore) Temp() (tracker.File, error) {
	f, err := os.CreateTemp(string(s.dir), "overlay")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return diskFile{f}, nil
}

func (s trackerStore) OpenDraft() (tracker.File, error) {
	f, err := os.OpenFile(s.dir.DraftPath(), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return diskFile{f}, nil
}

func (s trackerStore) WriteDraft(content func(io.Writer) error) error {
	if err := durable.SyncDir(s.dir.SidePath()); err != nil {
		return err
	}
	return durable.WriteFile(s.dir.DraftPath(), content)
}

func (s trackerStore) RemoveDraft() error {
	if err := os.Remove(s.dir.DraftPath()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return durable.SyncDir(string(s.dir))
}

// trackerJournals implements tracker.Journals on the side directory. Only the tracker
// calls it, so the committer's mutex guards slowIndex.
type trackerJournals struct {
	// database is the name to which SQLite adds its suffixes. It is "" for a
	// single-file mount, which has no side files.
	database string
	journals *journals.Files
	files    *fileTable
	notifier *notifier
	// slowIndex says that the wal-index was last opened without passthrough, so that
	// reading it takes a round trip to the kernel.
	slowIndex bool
}

func (j *trackerJournals) Open(kind tracker.Kind) (tracker.File, error) {
	if j.database == "" {
		return nil, fs.ErrNotExist
	}
	f, _, err := j.journals.Side.OpenToWriteIfAllowed(j.database + kind.Suffix())
	if err != nil {
		return nil, err
	}
	if kind == tracker.WALIndex {
		id, passthrough := j.files.sqliteNodeID(kind)
		j.slowIndex = id != 0 && !passthrough
		if j.slowIndex {
			return cachedIndex{diskFile{f}, j.notifier, id}, nil
		}
	}
	return diskFile{f}, nil
}

func (j *trackerJournals) SlowIndex() bool { return j.slowIndex }

func (j *trackerJournals) Remove(kind tracker.Kind) error {
	if j.database == "" {
		return nil
	}
	name := j.database + kind.Suffix()
	if kind == tracker.WALIndex {
		j.zeroIndexHeader(name)
	}
	if err := j.journals.Side.Unlink(name, 0); err != nil {
		return err
	}
	if j.files.evict(name) {
		go j.notifier.dropName(name) // the request at hand may hold the kernel's lock on the directory
	}
	return nil
}

// zeroIndexHeader makes connections that still map the wal-index rebuild it before
// they next read or write. If their mount is gone, the rebuild fails, as it should.
func (j *trackerJournals) zeroIndexHeader(name string) {
	if f, err := j.journals.Side.Open(name, os.O_WRONLY); err == nil {
		_, _ = f.WriteAt(make([]byte, 2*sqlite.IndexHeaderSize), 0) // if this fails, they only read old content for longer
		_ = f.Close()
	}
}

func (j *trackerJournals) RevokeWAL(read func(tracker.File) error) error {
	return j.journals.ReadAndRemove(j.database+tracker.WAL.Suffix(), func(f *os.File) error { return read(diskFile{f}) })
}

func (j *trackerJournals) SetAside(wal tracker.File) error {
	return j.journals.SetAside(wal, j.database+tracker.WAL.Suffix())
}

// A cachedIndex reads the wal-index's header from the kernel's cache. Without
// passthrough, what SQLite stores through its mapping reaches the backing file only later.
type cachedIndex struct {
	diskFile
	notifier *notifier
	nodeID   uint64
}

func (f cachedIndex) ReadAt(p []byte, offset int64) (int, error) {
	if offset == 0 {
		if cached := f.notifier.cachedStart(f.nodeID, len(p)); len(cached) == len(p) {
			return copy(p, cached), nil
		}
	}
	return f.diskFile.ReadAt(p, offset)
}
