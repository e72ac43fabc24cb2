package simulation

import (
	"os"
	"testing"
)

func TestSimulation(t *testing.T) {
	counts := eachSeed(t, 30, func(w *world) {
		for range 3 {
			w.randomSteps(30)
			w.sweep()
		}
		w.closeAndVerify()
	})
	if replaying || os.Getenv("GRAFT_SOAK") != "" || t.Failed() {
		return
	}
	for _, name := range []string{
		processKill.String(), daemonKill.String(), powerCut.String(), daemonStop.String(), failedSync.String(),
		"transactions in doubt", "pulls under WAL connections", "pulls under rollback connections", "restores",
		"side files deleted", "idle checks with withheld content",
	} {
		if counts[name] == 0 {
			t.Errorf("no run came to %q", name)
		}
	}
}

// randomSteps makes that many random steps, and injects a fault into some of them.
func (w *world) randomSteps(steps int) {
	for range steps {
		switch {
		case w.chance(8):
			w.withFault(w.drawFault(), w.rand.IntN(30), w.advance)
		case !w.journalsOutside && w.chance(12):
			w.withFault(failedSync, w.rand.IntN(2), w.advance)
		default:
			w.advance()
		}
		if w.chance(4) {
			w.operatorStep()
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

// operatorStep makes one random step of the daemon or an operator, between two actions.
func (w *world) operatorStep() {
	w.releaseAll() // the real mount waits for pending releases before it assumes that a program is gone
	switch n := w.rand.IntN(20); {
	case n < 7:
		w.checkWhenIdle()
	case n < 12:
		w.pull()
	case n < 14:
		w.readAll()
	case n < 17:
		w.deleteSideFiles()
	case n < 18:
		w.restore()
		w.checkWhenIdle()
	case len(w.processes) > 0:
		w.kill(pick(w, w.processes...))
	}
}

func (w *world) drawFault() fault {
	if w.journalsOutside {
		return processKill // with journals outside the mount, a daemon's death is like a disk that loses writes
	}
	return pick(w, processKill, processKill, processKill, processKill, daemonKill, daemonKill, powerCut, daemonStop, failedSync)
}

// withFault runs the work with a fault planned after that many steps, and reports whether
// the fault occurred.
func (w *world) withFault(f fault, steps int, work func()) bool {
	w.plan = plan{fault: f, steps: steps}
	work()
	faultOccurred := w.plan.steps < 0 || w.plan.fault == noFault
	w.plan = plan{}
	return faultOccurred
}

// closeAndVerify lets SQLite recover and close the database. The volume must then equal
// the twin.
func (w *world) closeAndVerify() {
	w.arrangeBystander(noBystander, settings{})
	w.releaseAll()
	s := w.drawSettings()
	s.journalMode = "delete"
	s.synchronous = syncFull
	p := w.connect(s)
	if p == nil {
		w.failf("the last connection is locked out")
	}
	p.query()
	p.quit()
	w.checkWhenIdle()
	w.readAll()
	w.must(w.folder.mount.tracker.Close())
	w.checkCommits()
	if w.fingerprint(w.volume.log[0].data) != w.history.current().hash {
		w.failf("the volume ends other than the twin")
	}
	if len(w.volume.views) > 0 {
		w.failf("the tracker has left %d views open", len(w.volume.views))
	}
}
