package twin

import (
	"bytes"
	"fmt"

	h "graft/integration/harness"
)

// release ends all that holds a lock, or would stop a new connection from writing.
func (w *world) release() {
	for _, c := range w.connectionsWhere(func(c *connection) bool { return c.open }) {
		w.finish(c)
	}
	for _, c := range w.connectionsWhere(func(c *connection) bool { return c.exclusive }) {
		w.close(c, w.do)
	}
}

// look has a new connection read on both sides, which recovers what killed writers left.
func (w *world) look() {
	w.release()
	c := w.connect()
	r := w.do(c, ".state")
	h.Equal(w.t, "a new connection's read", r.status, "ok")
	w.observe(r.text)
	w.close(c, w.do)
	w.copiedIn = false
}

// push checks that the remote gets the last commit, whatever is under way.
func (w *world) push() {
	if w.copiedIn {
		w.look()
	}
	if w.loose {
		w.publishLooseWrites()
	}
	w.note("push")
	w.mount.Push()
	w.counts.add("pushes")
	w.marks = append(w.marks, w.mount.Status().RemoteLSN)
	w.wantSince(w.history.acknowledged, "the remote", w.inspect(w.export()))
	w.history.secure()
}

// publishLooseWrites closes the file. If its first page is unchanged, it is then held back until a sync.
func (w *world) publishLooseWrites() {
	w.closeAll()
	w.loose = false
	if status := w.mount.Status(); status.UncommittedBytes > 0 && len(status.Warnings) > 0 {
		w.note("sync, after the warning %q", status.Warnings)
		w.counts.add("files held back")
		h.Exec(w.t, "sync", w.mount.File)
	}
}

// handOver leaves the remote with the mount's state, and no writer here.
func (w *world) handOver() {
	for _, c := range w.connectionsWhere(func(c *connection) bool { return c.open && w.writes(c) }) {
		w.finish(c)
	}
	if w.history.inDoubt() {
		w.look()
	}
	w.push()
}

// pull has another client commit, while readers here keep their snapshots.
func (w *world) pull() {
	w.handOver()
	if w.peer == nil {
		w.peer = w.mount.Other("--sync", "off")
	}
	w.peer.Pull()
	sql := "begin; " + w.change() + "; " + w.insert(1) + "; commit"
	w.note("another client: %s", sql)
	state := visit(w.t, w.peer.File, "sync", sql)
	w.peer.Push()
	w.inStep = false
	for _, c := range w.connectionsWhere(func(c *connection) bool { return c.open }) {
		w.do(c, ".state")
	}
	w.release()
	w.note("pull")
	w.mount.Pull()
	w.counts.add("pulls")
	h.Equal(w.t, "the other client's state", state, visit(w.t, w.twin, "nosync", sql))
	w.history.acknowledge(state)
	w.history.secure()
}

// restoreCommit runs `graft restore`, which the twin follows by SQLite's backup API.
func (w *world) restoreCommit() {
	w.release()
	w.handOver()
	// Timing decides how many commits the remote has, so the draw must not depend on that.
	lsn := w.marks[w.rand.IntN(len(w.marks))]
	old := w.export("--at", fmt.Sprint(lsn))
	state := w.inspect(old)
	// That API can change neither the page size of a WAL nor the journal mode.
	const formatAt, formatLength = 16, 4
	followable := bytes.Equal(h.ReadAt(w.t, old, formatAt, formatLength), h.ReadAt(w.t, w.twin, formatAt, formatLength))
	if !followable {
		w.closeAll()
	}
	w.note("graft restore --at %d, which has %s", lsn, state)
	w.mount.Do("restore", "--at", fmt.Sprint(lsn))
	w.mount.Pull()
	w.counts.add("restores of a commit")
	w.history.acknowledge(state)
	w.history.secure()
	w.inStep = false
	if followable {
		visit(w.t, w.twin, "nosync", ".restore "+old)
	} else {
		w.converge(w.history.acknowledged)
	}
}
