package twin

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"

	h "graft/integration/harness"
)

func (sc *scenario) pageSize() int { return pick(sc, 512, 1024, 4096, 4096, 4096, 8192, 65536) }

func (sc *scenario) journalMode() string {
	if sc.wal != sc.chance(4) {
		return "wal"
	}
	return pick(sc, "delete", "delete", "delete", "truncate", "truncate", "persist", "persist", "memory", "off")
}

// setUp gives a new connection its settings.
func (sc *scenario) setUp(c *connection) {
	if sc.chance(12) {
		sc.setLocking(c, "exclusive")
	}
	sc.setJournal(c)
	sc.setSynchronous(c)
	sc.doWithFaults(c, fmt.Sprint("pragma cache_size = ", pick(sc, 2, 5, 20, 2000)))
	for range sc.rand.IntN(4) {
		sc.tune(c)
	}
}

func (sc *scenario) configure(c *connection) {
	pick(sc, sc.setJournal, sc.setSynchronous, sc.tune, func(c *connection) {
		sc.setLocking(c, pick(sc, "normal", "normal", "exclusive"))
	})(c)
}

func (sc *scenario) setLocking(c *connection, mode string) {
	sc.do(c, "pragma locking_mode = "+mode)
	if mode == "exclusive" {
		c.exclusive = true // its locks outlast the setting
	}
}

func (sc *scenario) setJournal(c *connection) {
	mode := sc.journalMode()
	if mode == "off" && !sc.do(c, ".state").ok() {
		return // a hot journal must be rolled back first, because this mode would ignore it
	}
	run := sc.doWithFaults
	if mode == "memory" || mode == "off" {
		run = sc.do
	}
	r := run(c, "pragma journal_mode = "+mode)
	if !r.ok() {
		return
	}
	c.journal = r.text
	if c.neverSyncs() && r.wrote() {
		sc.unsyncedWrites = true
	}
}

func (sc *scenario) setSynchronous(c *connection) {
	level := pick(sc, "off", "normal", "normal", "full", "extra")
	if sc.doWithFaults(c, "pragma synchronous = "+level).ok() {
		c.synchronous = level
	}
}

func (sc *scenario) tune(c *connection) {
	sc.doWithFaults(c, pick(sc,
		fmt.Sprint(".chunk ", pick(sc, 0, 5000, 65536, 1<<20)),
		fmt.Sprint("pragma mmap_size = ", pick(sc, 0, 50000, 1<<28)),
		fmt.Sprint("pragma wal_autocheckpoint = ", pick(sc, 0, 1, 30)),
		fmt.Sprint("pragma journal_size_limit = ", pick(sc, -1, 0, 20000)),
		fmt.Sprint("pragma secure_delete = ", pick(sc, 0, 1)),
		fmt.Sprint(".keepwal ", pick(sc, 0, 1)),
	))
}

func (sc *scenario) insert(rows int) string {
	return fmt.Sprintf("with recursive s(i) as (values(1) union all select i + 1 from s where i < %d) "+
		"insert into t(n, pad) select i, noise(i + %d, %d) from s", rows, sc.rand.Int32(), pick(sc, 50, 900, 900, 3000))
}

func (sc *scenario) change() string {
	every := pick(sc, 1, 2, 5, 40)
	some := fmt.Sprintf("id %% %d = %d", every, sc.rand.IntN(every))
	return pick(sc,
		sc.insert(pick(sc, 1, 5, 40)),
		sc.insert(1),
		fmt.Sprintf("update t set n = n + %d where %s", 1+sc.rand.IntN(1000), some),
		fmt.Sprintf("update t set pad = noise(id + %d, %d) where %s", sc.rand.Int32(), pick(sc, 50, 900, 2000), some),
		fmt.Sprintf("delete from t where id in (select id from t limit -1 offset %d)", pick(sc, 20, 60, 100)),
		pick(sc, "create index if not exists i on t(n)", "drop index if exists i", "pragma incremental_vacuum"),
	)
}

// read compares the two sides' content, and notes a killed writer's commit once it shows.
func (sc *scenario) read(c *connection) {
	fresh := !c.open
	r := sc.doWithFaults(c, ".state")
	if fresh && r.ok() {
		sc.observe(r.text)
	}
	if r.status == "error" && !strings.Contains(r.text, "locked") {
		sc.t.Fatalf("both sides are damaged: %v", r)
	}
}

func (sc *scenario) observe(state string) {
	sc.wantSince(sc.history.acknowledged, "a new transaction", state)
	if state != sc.history.current() {
		sc.history.acknowledge(state)
	}
}

func (sc *scenario) begin(c *connection) {
	kind := pick(sc, "deferred", "deferred", "immediate", "exclusive")
	if c.journal == "off" {
		kind = "exclusive" // it cannot roll back, so its commit must meet no lock
	}
	c.savepoints = 0
	c.rewound = false
	if !sc.doWithFaults(c, "begin "+kind).ok() {
		return
	}
	if r := sc.doWithFaults(c, ".state"); r.ok() {
		sc.observe(r.text)
	} else {
		sc.do(c, "rollback")
	}
}

func (sc *scenario) transaction(c *connection) {
	sc.begin(c)
	for range 1 + sc.rand.IntN(4) {
		sc.work(c)
	}
	sc.end(c)
}

// advance takes an open transaction one step further.
func (sc *scenario) advance() {
	if open := sc.connectionsWhere(func(c *connection) bool { return c.open }); len(open) > 0 {
		pick(sc, sc.work, sc.work, sc.read, sc.end, sc.end)(pick(sc, open...))
	}
}

func (sc *scenario) work(c *connection) {
	switch {
	case !c.open:
	case c.journal != "off" && sc.chance(15):
		sc.do(c, "savepoint s")
		c.savepoints++
		sc.doWithFaults(c, sc.change())
	case c.savepoints > 0 && sc.chance(60):
		sc.doWithFaults(c, "rollback to s")
		c.rewound = true
	case c.savepoints > 0 && sc.chance(30):
		sc.doWithFaults(c, "release s")
		c.savepoints--
	default:
		sc.doWithFaults(c, sc.change())
	}
}

func (sc *scenario) end(c *connection) {
	switch {
	case !c.open:
	case c.journal != "off" && sc.chance(20):
		sc.doWithFaults(c, "rollback")
	default:
		sc.commit(c, sc.doWithFaults)
	}
}

// finish ends a transaction with no fault.
func (sc *scenario) finish(c *connection) {
	if c.open && c.journal == "off" {
		sc.commit(c, sc.do)
	}
	if c.open {
		sc.do(c, "rollback")
	}
}

func (sc *scenario) commit(c *connection, run func(*connection, string) reply) {
	state := sc.do(c, ".state").text
	if state == sc.history.current() || !sc.isWriter(c) {
		run(c, "commit")
	} else {
		sc.runCommitting(c, state, "commit", run)
	}
	if !c.gone && !c.open && c.rewound && sc.hasBlankFrames() {
		sc.handleBlankFrames(c)
	}
}

// isWriter reports whether the connection's open transaction is a write transaction.
func (sc *scenario) isWriter(c *connection) bool { return c.plain.try(".writes").text == "1" }

// runCommitting runs a command which, if it succeeds, commits that state.
func (sc *scenario) runCommitting(c *connection, state, command string, run func(*connection, string) reply) {
	c.pending = state
	r := run(c, command)
	c.pending = ""
	if !r.ok() {
		return
	}
	sc.counts.add("transactions committed")
	sc.history.acknowledge(state)
	if c.synchronous != "off" {
		sc.history.markDurable()
	} else if !c.unjournaled() && !c.zeroesJournal() {
		sc.history.durable = sc.history.acknowledged
	}
}

// hasBlankFrames looks in the twin's WAL for a frame with no salt.
func (sc *scenario) hasBlankFrames() bool {
	const header, frameHeader = 32, 24
	wal, err := os.ReadFile(sc.twin + "-wal")
	if err != nil || len(wal) < header {
		return false
	}
	frame := frameHeader + int(binary.BigEndian.Uint32(wal[8:]))
	for at := header; at+frame <= len(wal); at += frame {
		if binary.BigEndian.Uint32(wal[at:]) != 0 && binary.BigEndian.Uint64(wal[at+8:]) == 0 {
			return true
		}
	}
	return false
}

// handleBlankFrames records that the WAL has blank frames. In exclusive mode it runs
// the WAL checkpoint that the docs require to make them safe.
func (sc *scenario) handleBlankFrames(c *connection) {
	sc.counts.add("commits with blank frames")
	sc.note("the WAL has blank frames")
	sc.blankFrames = true
	if c.exclusive {
		sc.do(c, "pragma wal_checkpoint(truncate)")
	}
}

func (sc *scenario) walCheckpoint(c *connection) {
	sc.doWithFaults(c, "pragma wal_checkpoint("+pick(sc, "passive", "full", "restart", "truncate")+")")
}

func (sc *scenario) vacuum(c *connection) {
	sc.read(c)
	if c.journal == "off" && len(sc.connections) > 1 {
		return
	}
	if sc.chance(25) {
		sc.do(c, fmt.Sprint("pragma page_size = ", sc.pageSize()))
	}
	sc.doWithFaults(c, "vacuum")
}

// A backup is a pair of plain databases, made by SQLite's backup API from the two sides.
type backup struct{ pattern, state string }

func (sc *scenario) backUp(c *connection) {
	sc.read(c)
	pattern := h.TempDir(sc.t) + "/$SIDE"
	if !sc.do(c, ".backup "+pattern).ok() {
		return
	}
	state := sc.inspect(strings.ReplaceAll(pattern, "$SIDE", "mounted"))
	sc.observe(state)
	sc.backups = append(sc.backups, backup{pattern, state})
}

func (sc *scenario) restoreBackup(c *connection) {
	if len(sc.backups) == 0 || c.journal == "off" {
		return
	}
	sc.read(c)
	b := pick(sc, sc.backups...)
	sc.runCommitting(c, b.state, ".restore "+b.pattern, sc.doWithFaults)
}
