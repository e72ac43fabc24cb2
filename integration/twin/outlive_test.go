package twin

import (
	"slices"
	"strings"

	h "graft/integration/harness"
)

var endingNames = map[string]string{
	"kill":  "kills of the daemon",
	"stop":  "stops of the daemon",
	"force": "forced unmounts",
}

func (w *world) endMount() {
	for _, c := range w.connectionsWhere((*connection).unjournaled) {
		w.finish(c)
	}
	w.endMountUnder(nil)
}

// endMountUnder ends the mount and mounts again. All connections outlive it.
// Struck, unless it is nil, waits in the middle of a command.
func (w *world) endMountUnder(struck *connection) {
	how := pick(w, "kill", "kill", "kill", "stop", "force")
	if w.blank {
		w.mount.Status() // such frames are taken only some time after their commit
	}
	w.endBy(how)
	survivors := slices.Clone(w.connections)
	for _, c := range survivors {
		c.plain.Kill()
		w.forget(c)
	}
	w.outlived = append(w.outlived, survivors...)

	early := w.chance(50)
	if early && struck != nil {
		w.resume(struck)
	} else if early && len(survivors) > 0 {
		w.commitWithNoMount(pick(w, survivors...))
	}
	w.mountAgain()
	if !early && struck != nil {
		w.resume(struck)
	}

	oldest := w.history.acknowledged
	if how == "kill" {
		oldest = w.history.durable
		if w.movedAWALAside() {
			oldest = w.history.synced
		}
		w.loose = false
	}
	w.converge(oldest)
}

func (w *world) endBy(how string) {
	w.note("the mount ends: %s", how)
	w.counts.add(endingNames[how])
	w.mount.End(how)
}

func (w *world) mountAgain() {
	w.note("mount again")
	w.mount.MountAgain()
}

// movedAWALAside reports whether the status names one more file in the data directory.
func (w *world) movedAWALAside() bool {
	before := w.asides
	w.asides = strings.Count(strings.Join(w.mount.Status().Warnings, "\n"), w.mount.Client.DataDir)
	if w.asides > before {
		w.note("a WAL was moved aside")
		w.counts.add("WALs moved aside")
	}
	return w.asides > before
}

func (w *world) resume(c *connection) {
	r := c.mounted.resume()
	w.note("%s goes on → %v", c.name, r)
	w.noteLateCommit(c, c.pending, r)
	if r.status == "crashed" || c.closing {
		w.bury(c)
	}
}

// noteLateCommit takes in a commit that ended after its mount. If SQLite has
// acknowledged it, and was set to sync, then it must not be lost, unless
// it may have blank frames.
func (w *world) noteLateCommit(c *connection, state string, r reply) {
	switch {
	case state == "":
	case r.ok() && c.synchronous != "off" && !c.rewound && !w.blank:
		w.counts.add("commits that ended after their mount")
		w.history.acknowledge(state)
		w.history.secure()
	default:
		w.history.doubt(state)
	}
}

// commitWithNoMount tries a transaction between two mounts, which may reach the WAL.
func (w *world) commitWithNoMount(c *connection) {
	var state reply
	for _, command := range []string{"savepoint late", w.insert(1), ".state"} {
		state = w.tryOutlived(c, command)
		if !state.ok() {
			return
		}
	}
	w.noteLateCommit(c, state.text, w.tryOutlived(c, "commit"))
}

func (w *world) tryOutlived(c *connection, command string) reply {
	r := c.mounted.try(command)
	w.note("%s, outlived: %s → %v", c.name, command, r)
	if r.status == "crashed" || command == ".close" {
		w.bury(c)
	}
	return r
}

func (w *world) bury(c *connection) {
	c.mounted.Kill()
	w.outlived = slices.DeleteFunc(w.outlived, func(other *connection) bool { return other == c })
}

// haunt has a connection of an earlier mount act. The twin has no such
// connection, so any harm shows as a difference.
func (w *world) haunt() {
	if len(w.outlived) == 0 {
		return
	}
	c := pick(w, w.outlived...)
	write := "savepoint late; " + w.insert(1) + "; commit"
	for _, command := range pick(w,
		[]string{write},
		[]string{"rollback", write},
		[]string{".state"},
		[]string{"rollback", "pragma wal_checkpoint(truncate)"},
		[]string{"rollback", "pragma journal_mode = " + pick(w, "delete", "truncate", "wal", "off")},
		[]string{".close"},
		[]string{".close"},
	) {
		w.counts.add("commands of outlived connections")
		r := w.tryOutlived(c, command)
		if command == write {
			h.Equal(w.t, "an outlived connection's write succeeds", r.ok(), false)
		}
		if r.status == "crashed" {
			return
		}
	}
}
