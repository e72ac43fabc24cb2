//go:build linux

package fusefs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// This file gives the tracker its volume, its journals and its own files.

type trackedVolume struct{ *replica.Volume }

func (v trackedVolume) View() tracker.View { return v.Volume.View() }

func (v trackedVolume) Commits() uint64 { return uint64(v.NewestLSN()) }

type diskFile struct{ *os.File }

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// A trackerStore keeps the tracker's files in the volume's directory.
type trackerStore struct{ volume *replica.Volume }

func draftPath(v *replica.Volume) string { return filepath.Join(v.Dir(), "draft") }

func hasDraft(v *replica.Volume) bool {
	_, err := os.Lstat(draftPath(v))
	return err == nil
}

func (s trackerStore) Temp() (tracker.File, error) {
	f, err := os.CreateTemp(s.volume.Dir(), "overlay")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return diskFile{f}, nil
}

func (s trackerStore) OpenDraft() (tracker.File, error) {
	f, err := os.OpenFile(draftPath(s.volume), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return diskFile{f}, nil
}

func (s trackerStore) WriteDraft(content func(io.Writer) error) error {
	if err := syncDir(sidePath(s.volume)); err != nil {
		return err
	}
	return writeDurably(draftPath(s.volume), content)
}

func (s trackerStore) RemoveDraft() error {
	if err := os.Remove(draftPath(s.volume)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return syncDir(s.volume.Dir())
}

// mountJournals are the side files that are named after stem.
type mountJournals struct {
	*Mount
	// stem is "" for a single-file mount, which has none.
	stem string
}

func (j mountJournals) Open(kind tracker.Kind) (tracker.File, error) {
	if j.stem == "" {
		return nil, fs.ErrNotExist
	}
	f, _, err := j.side.openToWriteIfAllowed(j.stem + kind.Suffix())
	if err != nil {
		return nil, err
	}
	if kind == tracker.Index {
		j.mu.Lock()
		defer j.mu.Unlock()
		n := j.scratchNodeLocked(kind)
		j.slowIndex = n != nil && n.backing == 0
		if j.slowIndex {
			return cachedIndex{diskFile{f}, j.Mount, n.id}, nil
		}
	}
	return diskFile{f}, nil
}

func (j mountJournals) SlowIndex() bool { return j.slowIndex }

func (j mountJournals) Remove(kind tracker.Kind) error {
	if j.stem == "" {
		return nil
	}
	name := j.stem + kind.Suffix()
	if kind == tracker.Index {
		j.voidIndex(name)
	}
	if err := j.side.unlink(name, 0); err != nil {
		return err
	}
	j.evict(name)
	return nil
}

// voidIndex makes connections that still map the wal-index rebuild it before
// they read or write. If their mount is gone, that fails.
func (j mountJournals) voidIndex(name string) {
	if f, err := j.side.open(name, os.O_WRONLY); err == nil {
		_, _ = f.WriteAt(make([]byte, 2*sqlite.IndexHeaderSize), 0) // they then read old content for longer
		_ = f.Close()
	}
}

func (j mountJournals) SeizeWAL(read func(tracker.File) error) error {
	name := j.stem + tracker.WAL.Suffix()
	return seize(j.side, name, func(f *os.File) error { return read(diskFile{f}) }, func() error { return j.side.unlink(name, 0) })
}

func (j mountJournals) SetAside(wal tracker.File) error {
	return j.setAside(wal, j.stem+tracker.WAL.Suffix())
}

// A cachedIndex reads the kernel's copy of the wal-index's header. Under plain
// FUSE that has stores which the backing file lacks.
type cachedIndex struct {
	diskFile
	m    *Mount
	node uint64
}

func (f cachedIndex) ReadAt(p []byte, offset int64) (int, error) {
	if offset == 0 {
		if cached := f.m.conn.Cached(f.node, uint32(len(p))); len(cached) == len(p) {
			return copy(p, cached), nil
		}
	}
	return f.diskFile.ReadAt(p, offset)
}
