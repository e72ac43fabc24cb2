package simulation

import (
	"os"
	"testing"
)

func TestSimulation(t *testing.T) {
	counts := eachSeed(t, 30, func(w *world) {
		for range 3 {
			w.wander(30)
			w.sweep()
		}
		w.comeToRest()
	})
	if replaying || os.Getenv("GRAFT_SOAK") != "" || t.Failed() {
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
		switch {
		case w.chance(8):
			w.under(w.drawFault(), w.rand.IntN(30), w.advance)
		case !w.outside && w.chance(12):
			w.under(failedSync, w.rand.IntN(2), w.advance)
		default:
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
		w.checkAtRest()
	case len(w.processes) > 0:
		w.kill(pick(w, w.processes...))
	}
}

func (w *world) drawFault() fault {
	if w.outside {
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

// comeToRest lets SQLite recover and close. The volume must then be the twin.
func (w *world) comeToRest() {
	w.gather(alone, settings{})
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
