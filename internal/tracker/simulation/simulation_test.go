package simulation

import (
	"math/rand/v2"
	"testing"
)

func TestSimulation(t *testing.T) {
	counts := eachSeed(t, 40, func(w *world) {
		for range 3 {
			w.wander(30)
			w.sweep()
		}
		w.comeToRest()
	})
	if replaying || t.Failed() {
		return
	}
	for _, name := range []string{
		processKill.String(), daemonKill.String(), powerCut.String(), daemonStop.String(), failedSync.String(),
		"transactions in doubt", "pulls under WAL connections", "pulls under rollback connections", "restores",
		"side files deleted", "rests at which the tracker held back",
	} {
		if counts[name] == 0 {
			t.Errorf("no run came to %q", name)
		}
	}
}

// wander makes that many random steps, some of them under a fault.
func (w *world) wander(steps int) {
	for range steps {
		if w.chance(8) {
			w.under(w.drawFault(), w.rand.IntN(30), w.advance)
		} else {
			w.advance()
		}
		if w.chance(4) {
			w.intervene()
		}
		if w.lockless && w.chance(4) {
			w.releaseAll()
			w.pull()
		}
	}
}

// advance lets some program make a step.
func (w *world) advance() {
	most := 3
	if w.lockless {
		most = 1
	}
	switch n := w.rand.IntN(40); {
	case len(w.processes) == 0 && n == 0:
		w.restoreByAPI(w.drawSettings())
	case len(w.processes) == 0, n < 6 && len(w.processes) < most:
		w.connect(w.drawSettings())
	case n == 6 && !w.lockless:
		w.restoreByAPI(w.drawSettings())
	case n == 7, n == 8:
		p := pick(w, w.processes...)
		if p.journalMode == "off" {
			p.abort()
		}
		p.quit()
	default:
		pick(w, w.processes...).advance()
	}
}

// intervene is what the daemon and the operator do between two actions.
func (w *world) intervene() {
	w.releaseAll() // the mount waits for releases before it acts on a program's absence
	switch n := w.rand.IntN(20); {
	case n < 7:
		w.checkAtRest()
	case n < 12:
		w.pull()
	case n < 14:
		w.readAll()
	case n < 17:
		w.tidy()
	case n < 18:
		w.restore()
	case len(w.processes) > 0:
		w.kill(pick(w, w.processes...))
	}
}

func (w *world) drawFault() fault {
	if w.folder.outside {
		return processKill // to journals outside, a daemon's death is as a disk that lies
	}
	return pick(w, processKill, processKill, processKill, processKill, daemonKill, daemonKill, powerCut, daemonStop, failedSync)
}

// under runs the work with a fault planned, and reports whether that came.
func (w *world) under(f fault, steps int, work func()) bool {
	w.plan = plan{fault: f, steps: steps}
	work()
	came := w.plan.steps < 0 || w.plan.fault == noFault
	w.plan = plan{}
	return came
}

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
	company := pick(w, 0, 0, 1, 1, 2) // none, an idle connection, or one with an old snapshot
	if s.exclusive || s.noLocks {
		company = 0
	}
	changes := make([]string, 1+w.rand.IntN(3))
	for i := range changes {
		changes[i] = w.drawChange()
	}
	ending := w.rand.IntN(10)
	checkpoint := w.drawCheckpoint()

	w.gather(company, s)
	p := w.connect(s)
	if p == nil {
		return false
	}
	work := func() {
		for _, sql := range changes {
			p.change(sql)
		}
	}
	var last func()
	switch ending {
	case 0, 1:
		last = func() { p.change(changes[0]) }
	case 2, 3, 4:
		p.change("begin immediate")
		last = func() {
			work()
			if ending == 4 {
				p.abort()
			} else if p.writing {
				p.change("commit")
			}
		}
	case 5, 6:
		work()
		last = func() {
			_ = p.exec(checkpoint)
			p.change(changes[0])
		}
	case 7:
		work()
		last = p.quit
	case 8:
		last = p.vacuum
	default:
		work()
		last = p.changeJournalMode
	}
	came := w.under(f, step, last)
	p.abort()
	p.quit()
	return came
}

// gather leaves that company for a writer.
func (w *world) gather(company int, s settings) {
	for len(w.processes) > min(company, 1) || len(w.processes) == 1 && w.processes[0].settings != s {
		p := w.processes[0]
		p.abort()
		p.quit()
	}
	if company == 0 {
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
	if company == 2 && p.has(walName) {
		p.beginReading()
	} else {
		p.ask()
	}
}

// comeToRest lets SQLite recover and close. The volume must then be the twin.
func (w *world) comeToRest() {
	w.gather(0, settings{})
	w.releaseAll()
	s := w.drawSettings()
	s.journalMode = "delete"
	s.synchronous = syncFull
	p := w.connect(s)
	if p == nil {
		w.failf("the last connection is locked out")
	}
	p.ask()
	p.quit()
	w.checkAtRest()
	w.readAll()
	w.must(w.folder.mount.tracker.Close())
	w.checkCommits()
	if w.fingerprint(w.volume.log[0].data) != w.history.current().print {
		w.failf("the volume ends other than the twin")
	}
	if len(w.volume.views) > 0 {
		w.failf("the tracker has left %d views open", len(w.volume.views))
	}
}
