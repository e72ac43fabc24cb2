package simulation

import "math/rand/v2"

// sweep repeats one task, and injects a fault at each of its steps in turn. Each attempt
// starts from the files that the previous attempt has left.
func (w *world) sweep() {
	f := w.drawFault()
	script := w.rand.Uint64()
	outer := w.rand
	defer func() { w.rand = outer }()
	w.count("sweeps")
	for step := 0; ; step++ {
		w.logf("== a sweep's step %d", step)
		w.rand = rand.New(rand.NewPCG(script, 0))
		faultOccurred := w.attempt(f, step)
		w.rand = outer
		if !faultOccurred {
			return
		}
		if w.chance(2) {
			w.operatorStep()
		}
	}
}

// attempt starts a writer, perhaps beside a reader, and injects the fault into the last
// part of the writer's task. It reports whether the fault occurred.
func (w *world) attempt(f fault, step int) bool {
	s := w.drawSettings()
	s.readOnly = false
	bystander := pick(w, noBystander, noBystander, idleConnection, idleConnection, oldReader)
	if s.exclusive || s.noLocks {
		bystander = noBystander
	}
	task := w.drawTask()

	w.arrangeBystander(bystander, s)
	p := w.connect(s)
	if p == nil {
		return false
	}
	faultOccurred := w.withFault(f, step, task.begin(p))
	p.abort()
	p.quit()
	return faultOccurred
}

// A task is what a sweep repeats.
type task struct {
	changes       []string
	walCheckpoint string
	ending        ending
}

type ending int

const (
	byAutocommit ending = iota
	byCommit
	byRollback
	byWALCheckpoint
	byClose
	byVacuum
	byJournalMode
)

func (w *world) drawTask() task {
	t := task{walCheckpoint: w.drawWALCheckpoint()}
	for range 1 + w.rand.IntN(3) {
		t.changes = append(t.changes, w.drawChange())
	}
	t.ending = pick(w, byAutocommit, byAutocommit, byCommit, byCommit, byRollback, byWALCheckpoint, byWALCheckpoint, byClose, byVacuum, byJournalMode)
	return t
}

// begin does the first part of the task, and returns the part into which the fault is
// injected.
func (t task) begin(p *process) func() {
	work := func() {
		for _, sql := range t.changes {
			p.change(sql)
		}
	}
	switch t.ending {
	case byAutocommit:
		return func() { p.change(t.changes[0]) }
	case byCommit, byRollback:
		p.change("begin immediate")
		return func() {
			work()
			if t.ending == byCommit && p.writing {
				p.change("commit")
			}
			p.abort()
		}
	case byWALCheckpoint:
		work()
		return func() {
			_ = p.exec(t.walCheckpoint)
			p.change(t.changes[0])
		}
	case byClose:
		work()
		return p.quit
	case byVacuum:
		return p.vacuum
	default:
		work()
		return p.changeJournalMode
	}
}

// A bystander is the other connection, if any, that has the database open during a task.
type bystander int

const (
	noBystander bystander = iota
	idleConnection
	oldReader
)

// arrangeBystander closes and opens connections until only the given bystander remains.
func (w *world) arrangeBystander(bystander bystander, s settings) {
	for len(w.processes) > 1 || len(w.processes) == 1 && (bystander == noBystander || w.processes[0].settings != s) {
		p := w.processes[0]
		p.abort()
		p.quit()
	}
	if bystander == noBystander {
		return
	}
	if len(w.processes) == 0 && w.connect(s) == nil {
		return
	}
	p := w.processes[0]
	p.abort()
	const longestWAL = 100 << 10
	if p.has(walName) && w.folder.twin[walName].Length() > longestWAL {
		_ = p.exec("pragma wal_checkpoint(truncate)")
	}
	if bystander == oldReader && p.has(walName) {
		p.beginReading()
	} else {
		p.query()
	}
}
