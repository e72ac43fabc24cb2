package twin

import (
	"os"
	"path/filepath"

	h "graft/integration/harness"
)

// doWithFaults is like do, but may inject a fault at one step of the command's I/O.
func (sc *scenario) doWithFaults(c *connection, command string) reply {
	corruptible := sc.connectionsWhere(func(other *connection) bool { return other.unjournaled() && (other.open || other == c) })
	percent := sc.faultPercent
	if c.pending != "" {
		percent *= 2
	}
	if len(corruptible) > 0 || !sc.chance(percent) {
		return sc.do(c, command)
	}
	if sc.chance(50) {
		return sc.doUntil(c, command, breakpoint{step: 1 + sc.rand.IntN(pick(sc, 4, 12)), commitPointsOnly: true})
	}
	return sc.doUntil(c, command, breakpoint{step: 1 + sc.rand.IntN(pick(sc, 5, 30, 150))})
}

// fault kills a connection that is paused at its breakpoint, or ends the mount under it.
func (sc *scenario) fault(c *connection, mounted, plain reply) {
	if mounted.paused() && sc.chance(20) {
		sc.endMountUnder(c)
		return
	}
	if mounted.paused() {
		sc.counts.add("kills of a connection, at a step of its I/O")
	}
	sc.kill(c)
	alike := mounted.status == plain.status && mounted.trace == plain.trace
	switch {
	case c.pending == "":
	case mounted.ok():
		sc.history.acknowledge(c.pending)
	case !alike || sc.blankFrames || sc.recoveredTwin() == c.pending:
		sc.history.addInDoubt(c.pending)
	}
	// A commit that was cut short may have left blank frames too.
	if !alike || sc.blankFrames || c.rewound && sc.hasBlankFrames() {
		sc.resetTwin(sc.history.acknowledged)
	}
}

// recoveredTwin returns the state that SQLite would recover from the twin's files.
func (sc *scenario) recoveredTwin() string { return sc.recovered(filepath.Dir(sc.twin)) }

// recovered opens a copy of the database in a plain folder, with its journals.
func (sc *scenario) recovered(dir string) string {
	scratch := h.TempDir(sc.t)
	for _, name := range []string{"data", "data-journal", "data-wal"} {
		content, err := os.ReadFile(filepath.Join(dir, name))
		if !os.IsNotExist(err) {
			h.Must(sc.t, err)
			h.Must(sc.t, os.WriteFile(filepath.Join(scratch, name), content, 0o644))
		}
	}
	state := sc.inspect(scratch + "/data")
	h.Must(sc.t, os.RemoveAll(scratch))
	return state
}

func (sc *scenario) kill(c *connection) {
	sc.note("%s is killed", c.name)
	c.mounted.Kill()
	c.plain.Kill()
	sc.forget(c)
	// Connections with journal_mode=off would ignore a hot journal, and read the torn file.
	for _, other := range sc.connectionsWhere(func(other *connection) bool { return other.journal == "off" && !other.open }) {
		sc.close(other, sc.do)
	}
}

// killBetweenCommands kills a connection. If that has no journal file, it ends its
// transaction first.
func (sc *scenario) killBetweenCommands(c *connection) {
	if c.unjournaled() {
		sc.finish(c)
	}
	sc.counts.add("kills of a connection, between its commands")
	sc.kill(c)
}

func (sc *scenario) killOne() {
	if len(sc.connections) == 0 {
		return
	}
	sc.killBetweenCommands(pick(sc, sc.connections...))
	if sc.blankFrames {
		sc.resetTwin(sc.history.acknowledged)
	}
}

func (sc *scenario) killAll() {
	for len(sc.connections) > 0 {
		sc.killBetweenCommands(sc.connections[0])
	}
}
