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
	// twin has no -shm file. The twin and the mount share the one at indexPath.
	twin      plainFiles
	indexPath string
	// beforeWAL is the twin's database as it was when its WAL began.
	beforeWAL []byte
	// changes counts those of the twin.
	changes int

	// journalHasPatch is true if a hot journal holds a patched header. Rolling it back
	// writes the patched header to the twin, while the mount returns to the stored header.
	journalHasPatch bool
	// refused is true if a call in the current action has failed for a legitimate reason.
	refused bool
	// diverged is true while the twin cannot be compared with the mount. Any call may then
	// be refused.
	diverged bool
}

func (f *folder) inMount(name string) bool { return !f.w.journalsOutside || name == databaseName }

// toSQLiteError converts the mount's error for SQLite. It fails the run if a disk would
// not have returned an error.
func (f *folder) toSQLiteError(err error) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, errInjected) && !f.diverged {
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
	return d, f.toSQLiteError(err)
}

func (f *folder) unlink(name string) error {
	f.changes++
	delete(f.twin, name)
	if !f.inMount(name) {
		return nil
	}
	return f.toSQLiteError(f.mount.unlink(kindOf(name)))
}

// hasContent treats an empty file as missing, as SQLite's own VFS does.
func (f *folder) hasContent(name string) bool {
	want := f.twin[name] != nil && f.twin[name].Length() > 0
	if f.w.journalsOutside {
		return want
	}
	side := f.w.disk.sides[kindOf(name)]
	got := side != nil && side.Length() > 0
	if got != want && !f.diverged {
		f.w.failf("%s has content: %v in the mount, %v on plain files", name, got, want)
	}
	return got
}

// takeFiles replaces the named files of the twin. Processes that have them open see the
// new content.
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

// endPatch gives the twin the stored header, when the mount has removed its header patch.
func (f *folder) endPatch(wasPatched bool) {
	if wasPatched {
		copyPatchedFields(f.twin[databaseName].data, f.mount.visibleFiles()[databaseName].data)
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
	n, _ := file.ReadAt(start, 0) // a short file is simply invalid
	return start[:n]
}
