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

// unjournaled reports whether the connection has no journal file, so that a kill
// during a transaction would corrupt the database.
func (c *connection) unjournaled() bool { return c.journal == "memory" || c.journal == "off" }

// zeroesJournal reports whether its commits may end with a write that the daemon does not see.
func (c *connection) zeroesJournal() bool {
	return c.journal == "persist" || c.exclusive && c.journal != "wal"
}

func (c *connection) neverSyncs() bool { return c.unjournaled() && c.synchronous == "off" }

const maxConnections = 3

// connect opens a connection that has run nothing.
func (sc *scenario) connect() *connection {
	sc.opened++
	c := &connection{
		name:        fmt.Sprint("c", sc.opened),
		mounted:     startProcess(sc.t, sc.mount.File, "sync"),
		plain:       startProcess(sc.t, sc.twin, "nosync"),
		journal:     "delete",
		synchronous: "full",
	}
	sc.note("%s opens", c.name)
	sc.connections = append(sc.connections, c)
	return c
}

func (sc *scenario) openUnused() {
	if len(sc.connections) < maxConnections {
		sc.connect()
	}
}

func (sc *scenario) connectionsWhere(test func(*connection) bool) []*connection {
	return slices.DeleteFunc(slices.Clone(sc.connections), func(c *connection) bool { return !test(c) })
}

// onIdle makes a step for a connection that is in no transaction, or for a new one.
func (sc *scenario) onIdle(step func(*connection)) func() {
	return func() {
		idle := sc.connectionsWhere(func(c *connection) bool { return !c.open })
		switch {
		case len(sc.connections) < maxConnections && (len(idle) == 0 || sc.chance(10)):
			c := sc.connect()
			sc.setUp(c)
			step(c)
		case len(idle) > 0:
			step(pick(sc, idle...))
		default:
			sc.advance()
		}
	}
}

// do runs a command on both sides, which must answer alike.
func (sc *scenario) do(c *connection, command string) reply {
	return sc.doUntil(c, command, breakpoint{})
}

// doUntil is like do, but injects a fault if the command reaches the breakpoint.
func (sc *scenario) doUntil(c *connection, command string, at breakpoint) reply {
	if c.gone {
		return reply{}
	}
	sc.note("%s: %s", c.name, command)
	plain := c.plain.request(strings.ReplaceAll(command, "$SIDE", "plain"), false, at)
	// The daemon takes SQLite's locks briefly, so the mounted side waits for locks. It
	// fails at once only if the twin met a lock too.
	walCheckpoint := strings.Contains(command, "wal_checkpoint")
	waitForLocks := !plain.waited && !walCheckpoint
	mounted := c.mounted.request(strings.ReplaceAll(command, "$SIDE", "mounted"), waitForLocks, at)
	sc.stepLog[len(sc.stepLog)-1] += fmt.Sprint(" → ", mounted)
	if mounted.trace != plain.trace {
		sc.sameIO = false
	}
	if c.neverSyncs() && mounted.wrote() {
		sc.unsyncedWrites = true
	}
	if plain.paused() || mounted.paused() {
		sc.note("at %+v; the twin: %v", at, plain)
		sc.fault(c, mounted, plain)
		return reply{}
	}
	// A WAL checkpoint reports how many frames the WAL had. The two sides may differ
	// in that, because a pull also empties the WAL.
	alike := mounted.text == plain.text || walCheckpoint && !sc.sameIO
	if mounted.status != plain.status || mounted.open != plain.open || !alike {
		sc.t.Fatalf("%s: %s: the mount answers %q, and the twin %q", c.name, command, mounted, plain)
	}
	sc.counts.add("answers compared")
	c.open = mounted.open
	sc.compareLengths()
	if walCheckpoint && mounted.walCheckpointBlocked() != plain.walCheckpointBlocked() {
		sc.note("the twin: %v", plain)
		sc.endReadTransactions()
	}
	return mounted
}

// endReadTransactions is for when a WAL checkpoint was blocked on one side only. That
// happens after a pull, because a reader blocks a truncating checkpoint only if the WAL
// has frames. Where the checkpoint went through, SQLite no longer lets those readers
// write, so the two sides would answer them differently.
func (sc *scenario) endReadTransactions() {
	for _, c := range sc.connectionsWhere(func(c *connection) bool { return c.open && !sc.isWriter(c) }) {
		sc.finish(c)
	}
}

func (sc *scenario) compareLengths() {
	if !sc.sameIO {
		return
	}
	mounted, err := os.Stat(sc.mount.File)
	h.Must(sc.t, err)
	plain, err := os.Stat(sc.twin)
	h.Must(sc.t, err)
	h.Equal(sc.t, "the file's length", mounted.Size(), plain.Size())
	sc.counts.add("lengths compared")
}

func (sc *scenario) forget(c *connection) {
	c.gone = true
	c.open = false
	sc.connections = slices.DeleteFunc(sc.connections, func(other *connection) bool { return other == c })
}

// close closes a connection. The argument run is do or doWithFaults.
func (sc *scenario) close(c *connection, run func(*connection, string) reply) {
	if c.journal == "off" {
		sc.finish(c)
	}
	c.closing = true
	run(c, ".close")
	if !c.gone {
		c.mounted.Close()
		c.plain.Close()
		sc.forget(c)
	}
}

func (sc *scenario) closeOne() {
	if len(sc.connections) > 0 {
		sc.close(pick(sc, sc.connections...), sc.doWithFaults)
	}
}

func (sc *scenario) closeAll() {
	for len(sc.connections) > 0 {
		sc.close(sc.connections[0], sc.do)
	}
}
