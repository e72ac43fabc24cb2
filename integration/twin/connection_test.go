package twin

import (
	"fmt"
	"os"
	"slices"
	"strings"

	h "graft/integration/harness"
)

// A connection is two processes that get the same commands: one on the mount, and one on the twin.
type connection struct {
	name    string
	mounted process
	plain   process
	closing bool
	gone    bool

	journal     string
	synchronous string
	exclusive   bool

	open       bool // it is in a transaction
	savepoints int
	rewound    bool   // its transaction has rolled back to a savepoint
	pending    string // the state that the running command would commit
}

// unjournaled reports whether a kill in its transaction would tear the database.
func (c *connection) unjournaled() bool { return c.journal == "memory" || c.journal == "off" }

// zeroesJournal reports whether its commits may end with a write that the daemon does not see.
func (c *connection) zeroesJournal() bool {
	return c.journal == "persist" || c.exclusive && c.journal != "wal"
}

func (c *connection) loose() bool { return c.unjournaled() && c.synchronous == "off" }

const maxConnections = 3

// connect opens a connection that has run nothing.
func (w *world) connect() *connection {
	w.opened++
	c := &connection{
		name:        fmt.Sprint("c", w.opened),
		mounted:     startProcess(w.t, w.mount.File, "sync"),
		plain:       startProcess(w.t, w.twin, "nosync"),
		journal:     "delete",
		synchronous: "full",
	}
	w.note("%s opens", c.name)
	w.connections = append(w.connections, c)
	return c
}

func (w *world) openUnused() {
	if len(w.connections) < maxConnections {
		w.connect()
	}
}

func (w *world) connectionsWhere(test func(*connection) bool) []*connection {
	return slices.DeleteFunc(slices.Clone(w.connections), func(c *connection) bool { return !test(c) })
}

// onIdle makes a step for a connection that is in no transaction, or for a new one.
func (w *world) onIdle(step func(*connection)) func() {
	return func() {
		idle := w.connectionsWhere(func(c *connection) bool { return !c.open })
		switch {
		case len(w.connections) < maxConnections && (len(idle) == 0 || w.chance(10)):
			c := w.connect()
			w.setUp(c)
			step(c)
		case len(idle) > 0:
			step(pick(w, idle...))
		default:
			w.advance()
		}
	}
}

// do runs a command on both sides, which must answer alike.
func (w *world) do(c *connection, command string) reply { return w.doUntil(c, command, strike{}) }

// doUntil is do, with a fault if the command gets as far as the strike.
func (w *world) doUntil(c *connection, command string, at strike) reply {
	if c.gone {
		return reply{}
	}
	w.note("%s: %s", c.name, command)
	plain := c.plain.request(strings.ReplaceAll(command, "$SIDE", "plain"), false, at)
	// The daemon takes SQLite's locks for moments, so only a lock that the twin met is not waited for.
	checkpoint := strings.Contains(command, "wal_checkpoint")
	patient := !plain.waited && !checkpoint
	mounted := c.mounted.request(strings.ReplaceAll(command, "$SIDE", "mounted"), patient, at)
	w.story[len(w.story)-1] += fmt.Sprint(" → ", mounted)
	if mounted.trace != plain.trace {
		w.inStep = false
	}
	if c.loose() && mounted.wrote() {
		w.loose = true
	}
	if plain.struck() || mounted.struck() {
		w.note("at %+v; the twin: %v", at, plain)
		w.fault(c, mounted, plain)
		return reply{}
	}
	// How many frames a WAL has depends on when it was last emptied, which a pull does too.
	alike := mounted.text == plain.text || checkpoint && !w.inStep
	if mounted.status != plain.status || mounted.open != plain.open || !alike {
		w.t.Fatalf("%s: %s: the mount answers %q, and the twin %q", c.name, command, mounted, plain)
	}
	w.counts.add("answers compared")
	c.open = mounted.open
	w.compareLengths()
	return mounted
}

func (w *world) compareLengths() {
	if !w.inStep {
		return
	}
	mounted, err := os.Stat(w.mount.File)
	h.Must(w.t, err)
	plain, err := os.Stat(w.twin)
	h.Must(w.t, err)
	h.Equal(w.t, "the file's length", mounted.Size(), plain.Size())
	w.counts.add("lengths compared")
}

func (w *world) forget(c *connection) {
	c.gone = true
	c.open = false
	w.connections = slices.DeleteFunc(w.connections, func(other *connection) bool { return other == c })
}

// close closes a connection by way of do or risk.
func (w *world) close(c *connection, run func(*connection, string) reply) {
	if c.journal == "off" {
		w.finish(c)
	}
	c.closing = true
	run(c, ".close")
	if !c.gone {
		c.mounted.Close()
		c.plain.Close()
		w.forget(c)
	}
}

func (w *world) closeOne() {
	if len(w.connections) > 0 {
		w.close(pick(w, w.connections...), w.risk)
	}
}

func (w *world) closeAll() {
	for len(w.connections) > 0 {
		w.close(w.connections[0], w.do)
	}
}
