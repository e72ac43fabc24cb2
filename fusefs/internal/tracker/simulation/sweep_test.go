package simulation

import "math/rand/v2"

// sweep repeats one piece of work, with a fault at each of its steps in turn.
// Each attempt finds what the last one has left.
func (w *world) sweep() {
	f := w.drawFault()
	script := w.rand.Uint64()
	outer := w.rand
	defer func() { w.rand = outer }()
	w.count("sweeps")
	for step := 0; ; step++ {
		w.logf("== a sweep's step %d", step)
		w.rand = rand.New(rand.NewPCG(script, 0))
		came := w.attempt(f, step)
		w.rand = outer
		if !came {
			return
		}
		if w.chance(2) {
			w.intervene()
		}
	}
}

// attempt starts a writer, perhaps beside a reader, and lets the fault befall its last work.
func (w *world) attempt(f fault, step int) bool {
	s := w.drawSettings()
	s.readOnly = false
	company := pick(w, alone, alone, idleConnection, idleConnection, oldReader)
	if s.exclusive || s.noLocks {
		company = alone
	}
	task := w.drawTask()

	w.gather(company, s)
	p := w.connect(s)
	if p == nil {
		return false
	}
	came := w.under(f, step, task.begin(p))
	p.abort()
	p.quit()
	return came
}

// A task is what a sweep repeats.
type task struct {
	changes    []string
	checkpoint string
	ending     ending
}

type ending int

const (
	byItself ending = iota
	byCommit
	byRollback
	byCheckpoint
	byClose
	byVacuum
	byJournalMode
)

func (w *world) drawTask() task {
	t := task{checkpoint: w.drawCheckpoint()}
	for range 1 + w.rand.IntN(3) {
		t.changes = append(t.changes, w.drawChange())
	}
	t.ending = pick(w, byItself, byItself, byCommit, byCommit, byRollback, byCheckpoint, byCheckpoint, byClose, byVacuum, byJournalMode)
	return t
}

// begin does the first part of the task, and returns the part that is to meet the fault.
func (t task) begin(p *process) func() {
	work := func() {
		for _, sql := range t.changes {
			p.change(sql)
		}
	}
	switch t.ending {
	case byItself:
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
	case byCheckpoint:
		work()
		return func() {
			_ = p.exec(t.checkpoint)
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

// A company is who else has the database open.
type company int

const (
	alone company = iota
	idleConnection
	oldReader
)

// gather leaves that company for a writer.
func (w *world) gather(company company, s settings) {
	for len(w.processes) > 1 || len(w.processes) == 1 && (company == alone || w.processes[0].settings != s) {
		p := w.processes[0]
		p.abort()
		p.quit()
	}
	if company == alone {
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
	if company == oldReader && p.has(walName) {
		p.beginReading()
	} else {
		p.ask()
	}
}
