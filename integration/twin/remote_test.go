package twin

import (
	"bytes"
	"fmt"

	h "graft/integration/harness"
)

// releaseLocks ends the open transactions, and closes the connections in exclusive mode.
func (sc *scenario) releaseLocks() {
	for _, c := range sc.connectionsWhere(func(c *connection) bool { return c.open }) {
		sc.finish(c)
	}
	for _, c := range sc.connectionsWhere(func(c *connection) bool { return c.exclusive }) {
		sc.close(c, sc.do)
	}
}

// readOnNewConnection reads on both sides, which makes SQLite recover the journals of
// killed writers.
func (sc *scenario) readOnNewConnection() {
	sc.releaseLocks()
	c := sc.connect()
	r := sc.do(c, ".state")
	h.Equal(sc.t, "a new connection's read", r.status, "ok")
	sc.observe(r.text)
	sc.close(c, sc.do)
	sc.copiedIn = false
}

// push checks that the remote gets the last commit, whatever is under way.
func (sc *scenario) push() {
	if sc.copiedIn {
		sc.readOnNewConnection()
	}
	if sc.unsyncedWrites {
		sc.publishUnsyncedWrites()
	}
	sc.note("push")
	sc.mount.Push()
	sc.counts.add("pushes")
	sc.pushedLSNs = append(sc.pushedLSNs, sc.mount.Status().RemoteLSN)
	sc.wantSince(sc.history.acknowledged, "the remote", sc.inspect(sc.export()))
	sc.history.markDurable()
}

// publishUnsyncedWrites closes all connections. If the file's first page is unchanged,
// the mount still holds the writes back, and an fsync is needed too.
func (sc *scenario) publishUnsyncedWrites() {
	sc.closeAll()
	sc.unsyncedWrites = false
	if status := sc.mount.Status(); status.UncommittedBytes > 0 && len(status.Warnings) > 0 {
		sc.note("sync, after the warning %q", status.Warnings)
		sc.counts.add("files held back")
		h.Exec(sc.t, "sync", sc.mount.File)
	}
}

// handOver ends the open write transactions and pushes, so that another client can
// commit without a conflict.
func (sc *scenario) handOver() {
	for _, c := range sc.connectionsWhere(func(c *connection) bool { return c.open && sc.isWriter(c) }) {
		sc.finish(c)
	}
	if sc.history.inDoubt() {
		sc.readOnNewConnection()
	}
	sc.push()
}

// pull has another client commit, while readers here keep their snapshots.
func (sc *scenario) pull() {
	sc.handOver()
	if sc.peer == nil {
		sc.peer = sc.mount.OnNewClient("--sync", "off")
	}
	sc.peer.Pull()
	sql := "begin; " + sc.change() + "; " + sc.insert(1) + "; commit"
	sc.note("another client: %s", sql)
	state := runAndClose(sc.t, sc.peer.File, "sync", sql)
	sc.peer.Push()
	sc.sameIO = false
	for _, c := range sc.connectionsWhere(func(c *connection) bool { return c.open }) {
		sc.do(c, ".state")
	}
	sc.releaseLocks()
	sc.note("pull")
	sc.mount.Pull()
	sc.counts.add("pulls")
	h.Equal(sc.t, "the other client's state", state, runAndClose(sc.t, sc.twin, "nosync", sql))
	sc.history.acknowledge(state)
	sc.history.markDurable()
}

// restoreCommit runs `graft restore`, which the twin follows by SQLite's backup API.
func (sc *scenario) restoreCommit() {
	sc.releaseLocks()
	sc.handOver()
	// The number of remote commits depends on timing, so the random choice must not
	// depend on that number.
	lsn := sc.pushedLSNs[sc.rand.IntN(len(sc.pushedLSNs))]
	old := sc.export("--at", fmt.Sprint(lsn))
	state := sc.inspect(old)
	// The backup API can change neither the page size in WAL mode nor the journal mode.
	const formatAt, formatLength = 16, 4
	followable := bytes.Equal(h.ReadAt(sc.t, old, formatAt, formatLength), h.ReadAt(sc.t, sc.twin, formatAt, formatLength))
	if !followable {
		sc.closeAll()
	}
	sc.note("graft restore --at %d, which has %s", lsn, state)
	sc.mount.Do("restore", "--at", fmt.Sprint(lsn))
	sc.mount.Pull()
	sc.counts.add("restores of a commit")
	sc.history.acknowledge(state)
	sc.history.markDurable()
	sc.sameIO = false
	if followable {
		runAndClose(sc.t, sc.twin, "nosync", ".restore "+old)
	} else {
		sc.resetTwin(sc.history.acknowledged)
	}
}
