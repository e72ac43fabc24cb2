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

func (sc *scenario) endMount() {
	for _, c := range sc.connectionsWhere((*connection).unjournaled) {
		sc.finish(c)
	}
	sc.endMountUnder(nil)
}

// endMountUnder ends the mount and mounts again, while all connections stay open. If
// paused is not nil, it is a connection in the middle of a command.
func (sc *scenario) endMountUnder(paused *connection) {
	how := pick(sc, "kill", "kill", "kill", "stop", "force")
	if sc.blankFrames {
		sc.mount.Status() // makes the daemon commit blank frames, which it otherwise does only after a delay
	}
	sc.endBy(how)
	survivors := slices.Clone(sc.connections)
	for _, c := range survivors {
		c.plain.Kill()
		sc.forget(c)
	}
	sc.outlived = append(sc.outlived, survivors...)

	early := sc.chance(50)
	if early && paused != nil {
		sc.resume(paused)
	} else if early && len(survivors) > 0 {
		sc.commitWithNoMount(pick(sc, survivors...))
	}
	sc.mountAgain()
	if !early && paused != nil {
		sc.resume(paused)
	}

	oldest := sc.history.acknowledged
	if how == "kill" {
		oldest = sc.history.durable
		if sc.movedAWALAside() {
			oldest = sc.history.synced
		}
		sc.unsyncedWrites = false
	}
	sc.resetTwin(oldest)
}

func (sc *scenario) endBy(how string) {
	sc.note("the mount ends: %s", how)
	sc.counts.add(endingNames[how])
	sc.mount.End(how)
}

func (sc *scenario) mountAgain() {
	sc.note("mount again")
	sc.mount.MountAgain()
}

// movedAWALAside reports whether the status names one more file in the data directory.
func (sc *scenario) movedAWALAside() bool {
	before := sc.walsMovedAside
	sc.walsMovedAside = strings.Count(strings.Join(sc.mount.Status().Warnings, "\n"), sc.mount.Client.DataDir)
	if sc.walsMovedAside > before {
		sc.note("a WAL was moved aside")
		sc.counts.add("WALs moved aside")
	}
	return sc.walsMovedAside > before
}

func (sc *scenario) resume(c *connection) {
	r := c.mounted.resume()
	sc.note("%s goes on → %v", c.name, r)
	sc.noteLateCommit(c, c.pending, r)
	if r.status == "crashed" || c.closing {
		sc.killOutlived(c)
	}
}

// noteLateCommit records a commit that finished after its mount had ended. It must not
// be lost if SQLite acknowledged it and was set to sync, unless it may have blank
// frames.
func (sc *scenario) noteLateCommit(c *connection, state string, r reply) {
	switch {
	case state == "":
	case r.ok() && c.synchronous != "off" && !c.rewound && !sc.blankFrames:
		sc.counts.add("commits that ended after their mount")
		sc.history.acknowledge(state)
		sc.history.markDurable()
	default:
		sc.history.addInDoubt(state)
	}
}

// commitWithNoMount tries a transaction between two mounts, which may reach the WAL.
func (sc *scenario) commitWithNoMount(c *connection) {
	var state reply
	for _, command := range []string{"savepoint late", sc.insert(1), ".state"} {
		state = sc.tryOutlived(c, command)
		if !state.ok() {
			return
		}
	}
	sc.noteLateCommit(c, state.text, sc.tryOutlived(c, "commit"))
}

func (sc *scenario) tryOutlived(c *connection, command string) reply {
	r := c.mounted.try(command)
	sc.note("%s, outlived: %s → %v", c.name, command, r)
	if r.status == "crashed" || command == ".close" {
		sc.killOutlived(c)
	}
	return r
}

func (sc *scenario) killOutlived(c *connection) {
	c.mounted.Kill()
	sc.outlived = slices.DeleteFunc(sc.outlived, func(other *connection) bool { return other == c })
}

// useOutlivedConnection runs commands on a connection of an earlier mount. The twin
// has no such connection, so any harm shows as a difference between the two sides.
func (sc *scenario) useOutlivedConnection() {
	if len(sc.outlived) == 0 {
		return
	}
	c := pick(sc, sc.outlived...)
	write := "savepoint late; " + sc.insert(1) + "; commit"
	for _, command := range pick(sc,
		[]string{write},
		[]string{"rollback", write},
		[]string{".state"},
		[]string{"rollback", "pragma wal_checkpoint(truncate)"},
		[]string{"rollback", "pragma journal_mode = " + pick(sc, "delete", "truncate", "wal", "off")},
		[]string{".close"},
		[]string{".close"},
	) {
		sc.counts.add("commands of outlived connections")
		r := sc.tryOutlived(c, command)
		if command == write {
			h.Equal(sc.t, "an outlived connection's write succeeds", r.ok(), false)
		}
		if r.status == "crashed" {
			return
		}
	}
}
