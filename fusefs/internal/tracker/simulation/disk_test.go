package simulation

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

	"graft/fusefs/internal/tracker"
)

// A disk has the files that outlive a daemon, other than the volume. It is the
// tracker's Journals and its Store.
type disk struct {
	w     *world
	sides [tracker.WALIndex]*diskFile
	// older has, for each name, the contents that a power cut may restore. A nil entry
	// means that the file does not exist.
	older [tracker.WALIndex][]*content
	draft *diskFile
	// indexPath is the path of the -shm file, which must be a real file so that SQLite can
	// map it.
	indexPath string
	// rewritten says which side files the tracker has changed without the kernel's
	// knowledge.
	rewritten [tracker.WALIndex]bool
}

type diskFile struct {
	content
	// syncedLength is how much of a draft is durable. A draft is only appended to.
	syncedLength int64
}

// A daemonFile is a file as the tracker has it open.
type daemonFile struct {
	*diskFile
	disk *disk
	// kind is Database for the tracker's own files.
	kind   tracker.Kind
	closed bool
}

func (f *daemonFile) Size() (int64, error) { return f.Length(), nil }

func (f *daemonFile) ReadAt(p []byte, offset int64) (int, error) {
	if f.closed {
		return 0, fs.ErrClosed
	}
	return f.content.ReadAt(p, offset)
}

func (f *daemonFile) Close() error {
	f.closed = true
	return nil
}

func (f *daemonFile) WriteAt(p []byte, offset int64) (int, error) {
	f.change("write")
	return f.content.WriteAt(p, offset)
}

func (f *daemonFile) Truncate(length int64) error {
	f.change("truncate")
	return f.content.Truncate(length)
}

func (f *daemonFile) change(call string) {
	if f.kind != tracker.Database {
		f.disk.w.daemonStep(call + " " + f.kind.Suffix())
		f.disk.rewritten[f.kind] = true
	}
}

func (f *daemonFile) Sync() error {
	f.disk.w.daemonStep("sync a file")
	f.disk.sync(f.diskFile)
	return nil
}

func (d *disk) sync(f *diskFile) {
	f.syncedLength = f.Length()
	if kind := slices.Index(d.sides[:], f); kind >= 0 {
		d.older[kind] = []*content{contentOf(f.data)}
	}
}

// saveForPowerCut lets a later power cut bring back the side files as they are now.
func (d *disk) saveForPowerCut() {
	for kind, f := range d.sides {
		if f == nil {
			d.older[kind] = append(d.older[kind], nil)
		} else {
			d.older[kind] = append(d.older[kind], contentOf(f.data))
		}
	}
}

// syncAll models the sync(1) command.
func (d *disk) syncAll() {
	clear(d.older[:])
	d.saveForPowerCut()
	if d.draft != nil {
		d.sync(d.draft)
	}
}

func (d *disk) cutPower() {
	d.saveForPowerCut()
	for kind := range d.sides {
		d.sides[kind] = nil
		if old := pick(d.w, d.older[kind]...); old != nil {
			d.sides[kind] = &diskFile{content: *old}
		}
	}
	if f := d.draft; f != nil && f.syncedLength < f.Length() {
		f.resize(f.syncedLength + d.w.rand.Int64N(f.Length()-f.syncedLength+1))
	}
	d.syncAll()
}

func (d *disk) has(kind tracker.Kind) bool {
	if kind != tracker.WALIndex {
		return d.sides[kind] != nil
	}
	_, err := os.Lstat(d.indexPath)
	return err == nil
}

func (d *disk) create(kind tracker.Kind) {
	switch {
	case d.has(kind):
	case kind == tracker.WALIndex:
		d.w.must(os.WriteFile(d.indexPath, nil, 0o600))
	default:
		d.sides[kind] = &diskFile{}
	}
}

// fill writes a side file as a program does, with no event.
func (d *disk) fill(kind tracker.Kind, data []byte) {
	if kind == tracker.WALIndex {
		d.w.must(os.WriteFile(d.indexPath, data, 0o600))
	} else {
		d.sides[kind].data = slices.Clone(data)
	}
}

func (d *disk) unlink(kind tracker.Kind) {
	if kind != tracker.WALIndex {
		d.sides[kind] = nil
	} else if err := os.Remove(d.indexPath); !errors.Is(err, fs.ErrNotExist) {
		d.w.must(err)
	}
}

func (d *disk) Open(kind tracker.Kind) (tracker.File, error) {
	if kind == tracker.WALIndex {
		f, err := os.OpenFile(d.indexPath, os.O_RDWR, 0)
		return realFile{f}, err
	}
	if d.sides[kind] == nil {
		return nil, fs.ErrNotExist
	}
	return &daemonFile{diskFile: d.sides[kind], disk: d, kind: kind}, nil
}

func (d *disk) Remove(kind tracker.Kind) error {
	if !d.has(kind) {
		return fs.ErrNotExist
	}
	d.w.daemonStep("remove " + kind.Suffix())
	d.unlink(kind)
	return nil
}

func (d *disk) SlowIndex() bool { return d.w.slowIndex }

func (d *disk) RevokeWAL(read func(tracker.File) error) error {
	f, err := d.Open(tracker.WAL)
	if err != nil {
		return err
	}
	if err := read(f); err != nil {
		return err
	}
	if err := d.Remove(tracker.WAL); err != nil {
		return err
	}
	return read(f)
}

func (d *disk) SetAside(tracker.File) error {
	d.w.count("WALs set aside")
	return nil
}

func (d *disk) Temp() (tracker.File, error) { return &daemonFile{diskFile: &diskFile{}, disk: d}, nil }

func (d *disk) OpenDraft() (tracker.File, error) {
	if d.draft == nil {
		return nil, fs.ErrNotExist
	}
	return &daemonFile{diskFile: d.draft, disk: d}, nil
}

func (d *disk) WriteDraft(fill func(io.Writer) error) error {
	d.w.daemonStep("write a draft")
	f := &diskFile{}
	if err := fill(io.NewOffsetWriter(f, 0)); err != nil {
		return err
	}
	d.sync(f)
	d.draft = f
	for kind, side := range d.sides {
		if side == nil {
			d.older[kind] = []*content{nil}
		}
	}
	return nil
}

func (d *disk) RemoveDraft() error {
	d.w.daemonStep("remove the draft")
	d.draft = nil
	return nil
}

type realFile struct{ *os.File }

func (f realFile) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }
