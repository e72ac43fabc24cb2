package simulation

import (
	"errors"
	"os"

	"github.com/ncruces/go-sqlite3"

	"graft/fusefs/internal/tracker"
)

// A folder is where SQLite finds its files. Each call goes to the mount and to
// a twin of plain files, and must give the same in both.
type folder struct {
	w     *world
	mount *mount
	// twin lacks the -shm file, which the two share.
	twin      plainFiles
	indexPath string
	// beforeWAL is the twin's database as it was when its WAL began.
	beforeWAL []byte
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

func (f *folder) inMount(name string) bool { return !f.w.outside || name == databaseName }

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
	if f.w.outside {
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
