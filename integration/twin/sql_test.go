package twin

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"

	h "graft/integration/harness"
)

func (w *world) pageSize() int { return pick(w, 512, 1024, 4096, 4096, 4096, 8192, 65536) }

func (w *world) journalMode() string {
	if w.wal != w.chance(4) {
		return "wal"
	}
	return pick(w, "delete", "delete", "delete", "truncate", "truncate", "persist", "persist", "memory", "off")
}

// setUp gives a new connection its settings.
func (w *world) setUp(c *connection) {
	if w.chance(12) {
		w.setLocking(c, "exclusive")
	}
	w.setJournal(c)
	w.setSynchronous(c)
	w.risk(c, fmt.Sprint("pragma cache_size = ", pick(w, 2, 5, 20, 2000)))
	for range w.rand.IntN(4) {
		w.tune(c)
	}
}

func (w *world) configure(c *connection) {
	pick(w, w.setJournal, w.setSynchronous, w.tune, func(c *connection) {
		w.setLocking(c, pick(w, "normal", "normal", "exclusive"))
	})(c)
}

func (w *world) setLocking(c *connection, mode string) {
	w.do(c, "pragma locking_mode = "+mode)
	if mode == "exclusive" {
		c.exclusive = true // its locks outlast the setting
	}
}

func (w *world) setJournal(c *connection) {
	mode := w.journalMode()
	if mode == "off" && !w.do(c, ".state").ok() {
		return // it must first roll back a hot journal, which it would then ignore
	}
	run := w.risk
	if mode == "memory" || mode == "off" {
		run = w.do
	}
	r := run(c, "pragma journal_mode = "+mode)
	if !r.ok() {
		return
	}
	c.journal = r.text
	if c.loose() && r.wrote() {
		w.loose = true
	}
}

func (w *world) setSynchronous(c *connection) {
	level := pick(w, "off", "normal", "normal", "full", "extra")
	if w.risk(c, "pragma synchronous = "+level).ok() {
		c.synchronous = level
	}
}

func (w *world) tune(c *connection) {
	w.risk(c, pick(w,
		fmt.Sprint(".chunk ", pick(w, 0, 5000, 65536, 1<<20)),
		fmt.Sprint("pragma mmap_size = ", pick(w, 0, 50000, 1<<28)),
		fmt.Sprint("pragma wal_autocheckpoint = ", pick(w, 0, 1, 30)),
		fmt.Sprint("pragma journal_size_limit = ", pick(w, -1, 0, 20000)),
		fmt.Sprint("pragma secure_delete = ", pick(w, 0, 1)),
		fmt.Sprint(".keepwal ", pick(w, 0, 1)),
	))
}

func (w *world) insert(rows int) string {
	return fmt.Sprintf("with recursive s(i) as (values(1) union all select i + 1 from s where i < %d) "+
		"insert into t(n, pad) select i, noise(i + %d, %d) from s", rows, w.rand.Int32(), pick(w, 50, 900, 900, 3000))
}

func (w *world) change() string {
	every := pick(w, 1, 2, 5, 40)
	some := fmt.Sprintf("id %% %d = %d", every, w.rand.IntN(every))
	return pick(w,
		w.insert(pick(w, 1, 5, 40)),
		w.insert(1),
		fmt.Sprintf("update t set n = n + %d where %s", 1+w.rand.IntN(1000), some),
		fmt.Sprintf("update t set pad = noise(id + %d, %d) where %s", w.rand.Int32(), pick(w, 50, 900, 2000), some),
		fmt.Sprintf("delete from t where id in (select id from t limit -1 offset %d)", pick(w, 20, 60, 100)),
		pick(w, "create index if not exists i on t(n)", "drop index if exists i", "pragma incremental_vacuum"),
	)
}

// read compares the two sides' content, and notes a killed writer's commit once it shows.
func (w *world) read(c *connection) {
	fresh := !c.open
	r := w.risk(c, ".state")
	if fresh && r.ok() {
		w.observe(r.text)
	}
	if r.status == "error" && !strings.Contains(r.text, "locked") {
		w.t.Fatalf("both sides are damaged: %v", r)
	}
}

func (w *world) observe(state string) {
	w.wantSince(w.history.acknowledged, "a new transaction", state)
	if state != w.history.current() {
		w.history.acknowledge(state)
	}
}

func (w *world) begin(c *connection) {
	kind := pick(w, "deferred", "deferred", "immediate", "exclusive")
	if c.journal == "off" {
		kind = "exclusive" // it cannot roll back, so its commit must meet no lock
	}
	c.savepoints = 0
	c.rewound = false
	if !w.risk(c, "begin "+kind).ok() {
		return
	}
	if r := w.risk(c, ".state"); r.ok() {
		w.observe(r.text)
	} else {
		w.do(c, "rollback")
	}
}

func (w *world) transaction(c *connection) {
	w.begin(c)
	for range 1 + w.rand.IntN(4) {
		w.work(c)
	}
	w.end(c)
}

// advance takes an open transaction one step further.
func (w *world) advance() {
	if open := w.connectionsWhere(func(c *connection) bool { return c.open }); len(open) > 0 {
		pick(w, w.work, w.work, w.read, w.end, w.end)(pick(w, open...))
	}
}

func (w *world) work(c *connection) {
	switch {
	case !c.open:
	case c.journal != "off" && w.chance(15):
		w.do(c, "savepoint s")
		c.savepoints++
		w.risk(c, w.change())
	case c.savepoints > 0 && w.chance(60):
		w.risk(c, "rollback to s")
		c.rewound = true
	case c.savepoints > 0 && w.chance(30):
		w.risk(c, "release s")
		c.savepoints--
	default:
		w.risk(c, w.change())
	}
}

func (w *world) end(c *connection) {
	switch {
	case !c.open:
	case c.journal != "off" && w.chance(20):
		w.risk(c, "rollback")
	default:
		w.commit(c, w.risk)
	}
}

// finish ends a transaction with no fault.
func (w *world) finish(c *connection) {
	if c.open && c.journal == "off" {
		w.commit(c, w.do)
	}
	if c.open {
		w.do(c, "rollback")
	}
}

func (w *world) commit(c *connection, run func(*connection, string) reply) {
	state := w.do(c, ".state").text
	if state == w.history.current() || !w.writes(c) {
		run(c, "commit")
	} else {
		w.publish(c, state, "commit", run)
	}
	if !c.gone && !c.open && c.rewound && w.hasBlankFrames() {
		w.outlastBlankFrames(c)
	}
}

// writes tells a writer from a reader of an old snapshot.
func (w *world) writes(c *connection) bool { return c.plain.try(".writes").text == "1" }

// publish runs a command that commits the state if it succeeds.
func (w *world) publish(c *connection, state, command string, run func(*connection, string) reply) {
	c.pending = state
	r := run(c, command)
	c.pending = ""
	if !r.ok() {
		return
	}
	w.counts.add("transactions committed")
	w.history.acknowledge(state)
	if c.synchronous != "off" {
		w.history.secure()
	} else if !c.unjournaled() && !c.zeroesJournal() {
		w.history.durable = w.history.acknowledged
	}
}

// hasBlankFrames looks in the twin's WAL for a frame with no salt.
func (w *world) hasBlankFrames() bool {
	const header, frameHeader = 32, 24
	wal, err := os.ReadFile(w.twin + "-wal")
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

// outlastBlankFrames does what the docs ask before such frames are safe.
func (w *world) outlastBlankFrames(c *connection) {
	w.counts.add("commits with blank frames")
	w.note("the WAL has blank frames")
	w.blank = true
	if c.exclusive {
		w.do(c, "pragma wal_checkpoint(truncate)")
	}
}

func (w *world) checkpoint(c *connection) {
	w.risk(c, "pragma wal_checkpoint("+pick(w, "passive", "full", "restart", "truncate")+")")
}

func (w *world) vacuum(c *connection) {
	w.read(c)
	if c.journal == "off" && len(w.connections) > 1 {
		return
	}
	if w.chance(25) {
		w.do(c, fmt.Sprint("pragma page_size = ", w.pageSize()))
	}
	w.risk(c, "vacuum")
}

// A backup is a pair of plain databases, made by SQLite's backup API from the two sides.
type backup struct{ pattern, state string }

func (w *world) backUp(c *connection) {
	w.read(c)
	pattern := h.TempDir(w.t) + "/$SIDE"
	if !w.do(c, ".backup "+pattern).ok() {
		return
	}
	state := w.inspect(strings.ReplaceAll(pattern, "$SIDE", "mounted"))
	w.observe(state)
	w.backups = append(w.backups, backup{pattern, state})
}

func (w *world) restoreBackup(c *connection) {
	if len(w.backups) == 0 || c.journal == "off" {
		return
	}
	w.read(c)
	b := pick(w, w.backups...)
	w.publish(c, b.state, ".restore "+b.pattern, w.risk)
}
