package simulation

import (
	"os"

	"github.com/ncruces/go-sqlite3/vfs"

	"graft/fusefs/internal/tracker"
)

// An indexUser is one process's use of the -shm file. The library opens, maps, locks and
// unlinks that real file without the VFS, so the indexUser generates the tracker's events
// for it.
type indexUser struct {
	p      *process
	memory vfs.SharedMemory
	// descriptor is set while the file is open.
	descriptor *descriptor
}

func newIndexUser(p *process, flags vfs.OpenFlag) *indexUser {
	return &indexUser{p: p, memory: vfs.NewSharedMemory(p.w.folder.indexPath, flags)}
}

func (u *indexUser) isOpen() bool { return u != nil && u.descriptor != nil }

// prepare runs before each use of the wal-index. The first call opens the file, and
// empties it if no other process has it open.
func (u *indexUser) prepare() {
	if u.isOpen() || !u.p.has(walName) {
		return
	}
	w := u.p.w
	first := !w.indexInUse()
	var err error
	u.descriptor, err = w.folder.open(indexName, tracker.ReadWrite)
	w.must(err)
	if first {
		w.must(u.descriptor.truncate(0))
	}
}

// watch generates the events for a close, if the library has closed the file since the
// last call.
func (u *indexUser) watch() {
	const closed = ^uintptr(0)
	if !u.isOpen() || u.memory.(interface{ Fd() uintptr }).Fd() != closed {
		return
	}
	folder := u.p.w.folder
	d := u.descriptor
	u.descriptor = nil
	if _, err := os.Lstat(folder.indexPath); err != nil {
		u.p.w.must(folder.unlink(indexName))
	}
	d.close(u.p.lockOwner)
}

// abandon drops the locks of a dead process, and returns what it had open.
func (u *indexUser) abandon() []*descriptor {
	if !u.isOpen() {
		return nil
	}
	_ = u.memory.Close() // it fails only if the library has yet to open the file
	d := u.descriptor
	u.descriptor = nil
	return []*descriptor{d}
}

func (w *world) indexInUse() bool {
	for _, p := range w.processes {
		if p.index.isOpen() {
			return true
		}
	}
	return false
}
