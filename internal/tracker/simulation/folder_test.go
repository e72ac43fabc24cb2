package simulation

import (
	"bytes"
	"errors"
	"io"
	"os"

	"github.com/ncruces/go-sqlite3"

	"graft/internal/tracker"
)

// A folder is where SQLite finds its files. Each call goes to the mount and to
// a twin of plain files, and must give the same in both.
type folder struct {
	w     *world
	mount *mount
	// twin lacks the -shm file, which the two share.
	twin      plainFiles
	indexPath string
	// outside says that only the database lies in the mount.
	outside bool
	// changes counts those of the twin.
	changes int

	// journalHasPatch says that a hot journal has a header as a pull had it
	// shown. Its rollback puts that in a plain file, and the stored one in the mount.
	journalHasPatch bool
	// refused says that a call of the present action has failed, for a cause.
	refused bool
	// apart says that the twin cannot follow, and that any call may be refused.
	apart bool
}

// A descriptor is an open file. Its handle is nil if that is not in the mount.
type descriptor struct {
	*folder
	name   string
	plain  *content
	handle *handle
}

func (f *folder) inMount(name string) bool { return !f.outside || name == databaseName }

// judge turns the mount's error into one for SQLite.
func (f *folder) judge(err error) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, errInjected) && !f.apart {
		f.w.failf("the mount refuses what a disk would do: %v", err)
	}
	f.refused = true
	return sqlite3.IOERR
}

func (f *folder) open(name string, access tracker.Access) (*descriptor, error) {
	if f.twin[name] == nil && name != indexName {
		f.twin[name] = &content{}
	}
	d := &descriptor{folder: f, name: name, plain: f.twin[name]}
	if !f.inMount(name) {
		return d, nil
	}
	var err error
	d.handle, err = f.mount.open(kindOf(name), access)
	return d, f.judge(err)
}

func (f *folder) unlink(name string) error {
	f.changes++
	delete(f.twin, name)
	if !f.inMount(name) {
		return nil
	}
	return f.judge(f.mount.unlink(kindOf(name)))
}

// hasContent takes an empty file for none, as SQLite's own VFS does.
func (f *folder) hasContent(name string) bool {
	want := f.twin[name] != nil && f.twin[name].Length() > 0
	if f.outside {
		return want
	}
	side := f.w.disk.sides[kindOf(name)]
	got := side != nil && side.Length() > 0
	if got != want && !f.apart {
		f.w.failf("%s has content: %v in the mount, %v on plain files", name, got, want)
	}
	return got
}

// takeFiles puts these in the twin, also for those who have its files open.
func (f *folder) takeFiles(files plainFiles, names ...string) {
	f.changes++
	for _, name := range names {
		switch {
		case files[name] == nil:
			delete(f.twin, name)
		case f.twin[name] == nil:
			f.twin[name] = files[name]
		default:
			f.twin[name].data = files[name].data
		}
	}
}

// endPatch gives the twin the header as it is stored, where a pull had it shown otherwise.
func (f *folder) endPatch(wasShown bool) {
	if wasShown {
		takeMaskedFields(f.twin[databaseName].data, f.mount.shown()[databaseName].data)
	}
	f.journalHasPatch = f.journalHasPatch || f.w.pulls && isHot(f.twin[journalName])
}

func (d *descriptor) ReadAt(p []byte, offset int64) (int, error) {
	if d.handle == nil {
		return d.plain.ReadAt(p, offset)
	}
	n, err := d.mount.read(d.handle, p, offset)
	if !errors.Is(err, io.EOF) {
		d.w.must(err)
	}
	if !d.apart {
		start := min(offset, d.length())
		d.compare(p[:n], d.plain.data[start:min(d.length(), start+int64(len(p)))], offset)
	}
	return n, err
}

// compare passes over what means nothing to SQLite, and gives that to the twin.
// After a rollback the mount has its old bytes there, and a disk the new ones.
func (d *descriptor) compare(got, want []byte, offset int64) {
	if bytes.Equal(got, want) {
		return
	}
	if len(got) != len(want) || d.name != databaseName {
		d.w.failf("%d bytes at %d of %s differ from the plain file's %d", len(got), offset, d.name, len(want))
	}
	if d.journalHasPatch && offset < headerSize && !isHot(d.twin[journalName]) {
		d.journalHasPatch = false
		d.endPatch(true)
	}
	const smallestPage = 512
	for i := 0; i < len(got); i += smallestPage {
		end := min(len(got), i+smallestPage)
		at := offset + int64(i)
		if !bytes.Equal(got[i:end], want[i:end]) && !meansNothing(d.w.history.current().database, at) && !meansNothing(d.plain.data, at) {
			d.w.failf("the database differs from the plain file after byte %d", at)
		}
	}
	copy(want, got)
}

func (d *descriptor) length() int64 {
	if d.handle == nil {
		return d.plain.Length()
	}
	length := d.mount.length(d.handle)
	if length != d.plain.Length() && !d.apart {
		d.w.failf("%s has %d bytes, and the plain file %d", d.name, length, d.plain.Length())
	}
	return length
}

// The twin is changed first, since the daemon may die with the call half made.

func (d *descriptor) WriteAt(p []byte, offset int64) (int, error) {
	d.changes++
	n, err := d.plain.WriteAt(p, offset)
	if d.handle != nil {
		err = d.judge(d.mount.write(d.handle, p, offset))
	}
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (d *descriptor) truncate(length int64) error {
	d.changes++
	if d.plain != nil {
		d.plain.resize(length)
	}
	if d.handle == nil {
		return nil
	}
	return d.judge(d.mount.truncate(d.handle.kind, d.handle, length))
}

func (d *descriptor) allocate(length int64) error {
	d.changes++
	d.plain.resize(length)
	if d.handle == nil {
		return nil
	}
	return d.judge(d.mount.allocate(d.handle, length))
}

func (d *descriptor) sync() error {
	if d.handle == nil {
		return nil
	}
	return d.judge(d.mount.sync(d.handle))
}

func (d *descriptor) flush() {
	if d.handle != nil {
		d.handle.Flush()
	}
}

func (d *descriptor) release() {
	if d.handle != nil {
		d.mount.release(d.handle)
	}
}

func (d *descriptor) close() {
	d.flush()
	d.release()
}

// readIndex returns the -shm file, or nil.
func (f *folder) readIndex() []byte {
	file, err := os.Open(f.indexPath)
	if err != nil {
		return nil
	}
	defer file.Close()
	start := make([]byte, 256)
	n, _ := file.ReadAt(start, 0) // a short one is no valid one
	return start[:n]
}
