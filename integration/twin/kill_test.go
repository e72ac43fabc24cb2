package twin

import (
	"os"
	"path/filepath"

	h "graft/integration/harness"
)

// risk is do, with a chance of a fault at one step of the command's I/O.
func (w *world) risk(c *connection, command string) reply {
	tearable := w.connectionsWhere(func(other *connection) bool { return other.unjournaled() && (other.open || other == c) })
	percent := w.danger
	if c.pending != "" {
		percent *= 2
	}
	if len(tearable) > 0 || !w.chance(percent) {
		return w.do(c, command)
	}
	if w.chance(50) {
		return w.doUntil(c, command, strike{step: 1 + w.rand.IntN(pick(w, 4, 12)), turnsOnly: true})
	}
	return w.doUntil(c, command, strike{step: 1 + w.rand.IntN(pick(w, 5, 30, 150))})
}

// fault kills a connection that was struck, or ends the mount under it.
func (w *world) fault(c *connection, mounted, plain reply) {
	if mounted.struck() && w.chance(20) {
		w.endMountUnder(c)
		return
	}
	if mounted.struck() {
		w.counts.add("kills of a connection, at a step of its I/O")
	}
	w.kill(c)
	alike := mounted.status == plain.status && mounted.trace == plain.trace
	switch {
	case c.pending == "":
	case mounted.ok():
		w.history.acknowledge(c.pending)
	case !alike || w.blank || w.recoveredTwin() == c.pending:
		w.history.doubt(c.pending)
	}
	// A commit that was cut short may have left blank frames too.
	if !alike || w.blank || c.rewound && w.hasBlankFrames() {
		w.converge(w.history.acknowledged)
	}
}

// recoveredTwin returns the state that SQLite would recover from the twin's files.
func (w *world) recoveredTwin() string { return w.recovered(filepath.Dir(w.twin)) }

// recovered opens a copy of the database in a plain folder, with its journals.
func (w *world) recovered(dir string) string {
	scratch := h.TempDir(w.t)
	for _, name := range []string{"data", "data-journal", "data-wal"} {
		content, err := os.ReadFile(filepath.Join(dir, name))
		if !os.IsNotExist(err) {
			h.Must(w.t, err)
			h.Must(w.t, os.WriteFile(filepath.Join(scratch, name), content, 0o644))
		}
	}
	state := w.inspect(scratch + "/data")
	h.Must(w.t, os.RemoveAll(scratch))
	return state
}

func (w *world) kill(c *connection) {
	w.note("%s is killed", c.name)
	c.mounted.Kill()
	c.plain.Kill()
	w.forget(c)
	// These would ignore a hot journal, and read the torn file.
	for _, other := range w.connectionsWhere(func(other *connection) bool { return other.journal == "off" && !other.open }) {
		w.close(other, w.do)
	}
}

// killBetweenCommands spares a transaction that has no journal file.
func (w *world) killBetweenCommands(c *connection) {
	if c.unjournaled() {
		w.finish(c)
	}
	w.counts.add("kills of a connection, between its commands")
	w.kill(c)
}

func (w *world) killOne() {
	if len(w.connections) == 0 {
		return
	}
	w.killBetweenCommands(pick(w, w.connections...))
	if w.blank {
		w.converge(w.history.acknowledged)
	}
}

func (w *world) killAll() {
	for len(w.connections) > 0 {
		w.killBetweenCommands(w.connections[0])
	}
}
