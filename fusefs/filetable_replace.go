//go:build linux

package fusefs

import (
	"io/fs"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/tracker"
)

// Replacing the volume's file takes two steps, both in one event of the committer.
// retireFile comes before the content changes. It is followed by installCreated or
// installRenamed, or by reinstateFile if the change has failed.

// retireFile makes the programs that have the file open read lastCommit from now on.
func (t *fileTable) retireFile(lastCommit tracker.View) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tree.file.role = replacedRole
	t.tree.file.lastCommit = lastCommit
}

// reinstateFile undoes retireFile, if that was called.
func (t *fileTable) reinstateFile() {
	t.mu.Lock()
	defer t.mu.Unlock()
	file := t.tree.file
	if file.lastCommit != nil {
		file.lastCommit.Close()
	}
	file.role = volumeRole
	file.lastCommit = nil
}

// installCreated gives the volume's file a new node for a CREATE, and opens the handle on it.
func (t *fileTable) installCreated(in *fuse.CreateIn, h *handle, out *fuse.OpenOut) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state.Update(func(state *mountstate.State) {
		p := mountstate.Permissions{Mode: in.Mode & 0o7777, UID: in.Uid, GID: in.Gid}
		if state.Dir.Mode&syscall.S_ISGID != 0 {
			p.GID = state.Dir.GID
		}
		state.File = t.attrs.ownership.ofFile(p)
		state.Changed = time.Now()
		state.Modified = state.Changed
	})
	n := t.tree.add(t.tree.root, t.layout.name, volumeRole)
	t.addHandleLocked(n, h, out)
	t.installLocked(n)
}

// renameSource returns the node and path of a side file that is to be renamed over
// the volume's file. A file under passthrough cannot be, because the kernel would go
// on using its backing file. EXDEV makes tools copy it instead.
func (t *fileTable) renameSource(dirID uint64, name string) (*node, string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e, err := t.entryLocked(dirID, name)
	if err != nil {
		return nil, "", err
	}
	n := e.node()
	if n == nil || n.backing != 0 {
		return nil, "", syscall.EXDEV
	}
	return n, e.path, nil
}

// installRenamed makes a side file's node that of the volume's file, because the
// kernel moves that very inode to the name. The info describes the side file.
func (t *fileTable) installRenamed(n *node, info fs.FileInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	stat := info.Sys().(*syscall.Stat_t)
	t.state.Update(func(state *mountstate.State) {
		state.File = mountstate.Permissions{Mode: stat.Mode & 0o7777, UID: stat.Uid, GID: stat.Gid}
		state.Changed = time.Now()
		state.Modified = info.ModTime()
	})
	t.handles.closeNode(n)
	t.rootUnsynced = true
	t.installLocked(n)
}

func (t *fileTable) installLocked(n *node) {
	old := t.tree.file
	n.role = volumeRole
	t.tree.file = n
	t.tree.move(n, t.tree.root, t.layout.name)
	t.externalWAL.abandoned = false
	for h := range t.handles.all {
		if h.node == n {
			t.queueOpenLocked(h)
		}
	}
	if old.opens == 0 {
		t.handles.closeNode(old)
	}
}

// answerCreate fills in the answer to the CREATE that installCreated served.
func (t *fileTable) answerCreate(h *handle, out *fuse.EntryOut) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.attrs.answerLookup(h.node, out)
}
