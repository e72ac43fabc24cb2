package simulation

import (
	"bytes"
	"slices"
)

// A fault is what can befall a step.
type fault int

const (
	noFault fault = iota
	processKill
	daemonKill
	powerCut
	// daemonStop is `graft daemon stop`, under connections that are at work.
	daemonStop
	failedSync
)

func (f fault) String() string {
	return [...]string{"none", killPrefix + "a connection at a step", killPrefix + "the daemon", killPrefix + "a power cut", "stops of the daemon", "failed syncs"}[f]
}

const idleKill = killPrefix + "a connection between two calls"

// A plan is a fault that comes after so many steps at which it could.
type plan struct {
	fault fault
	steps int
	// struck is the fault that has come, until it is cleared up.
	struck fault
	// torn says that a process has died with no journal to undo its writes.
	torn bool
}

// due counts a step at which those faults could come, and reports whether one does.
func (w *world) due(faults ...fault) bool {
	if !slices.Contains(faults, w.plan.fault) {
		return false
	}
	w.plan.steps--
	if w.plan.steps >= 0 {
		return false
	}
	w.count(w.plan.fault.String())
	w.logf("-- %v", w.plan.fault)
	w.plan.struck = w.plan.fault
	w.plan.fault = noFault
	return true
}

// step comes before each call by which a process changes a file or a lock.
func (w *world) step(p *process, call, name string, numbers []int64) {
	w.counts["steps"]++
	if w.luck.IntN(w.tickOdds) == 0 {
		w.trace("    tick")
		w.folder.mount.look()
	}
	w.lookOn()
	w.interleave(p, call)
	if w.due(processKill, daemonKill, powerCut, daemonStop) {
		if w.plan.struck == processKill {
			w.strike(p)
		}
		panic(killed{})
	}
	if replaying {
		w.trace("    %s %s %v (%v)", call, name, numbers, w.folder.mount.tracker.State())
	}
}

func (w *world) trace(format string, args ...any) {
	if replaying {
		w.logf(format, args...)
	}
}

// daemonStep comes before each change that the daemon makes to its disk.
func (w *world) daemonStep(call string) {
	if w.plan.struck == daemonKill || w.plan.struck == powerCut || w.due(daemonKill, powerCut) {
		panic(killed{})
	}
	w.trace("      daemon: %s", call)
}

func (w *world) syncFails() bool {
	fails := w.due(failedSync)
	if fails {
		w.plan.struck = noFault
	}
	return fails
}

// kill ends a process between two of its actions.
func (w *world) kill(p *process) {
	w.logf("-- %s is killed", p.name)
	w.count(idleKill)
	planned := w.plan.fault
	w.plan.fault = noFault
	w.strike(p)
	w.clearUp(false)
	w.plan.fault = planned
}

func (w *world) strike(p *process) {
	w.noteTearing(p)
	p.die()
	if p.unsynced {
		w.releaseAll()
	}
}

// noteTearing notes what a process leaves that dies with no journal in the mount.
func (w *world) noteTearing(p *process) {
	if !p.bare || w.folder.apart {
		return
	}
	w.exempt = w.exempt || !w.showsUnfinished(p)
	w.plan.torn = w.exempt || p.lacksAnyJournal()
}

// showsUnfinished reports whether the file tells the process's writes from a
// whole transaction. A commit writes the first page, and nothing before it does.
func (w *world) showsUnfinished(p *process) bool {
	committed := w.volume.newest().data
	switch {
	case !p.did.wroteDatabase || len(committed) < headerSize || w.folder.mount.tracker.Patched():
		return false
	case p.has(walName):
		return committed[18] == 2 // a checkpoint ends by setting the length
	}
	return bytes.HasPrefix(w.folder.twin[databaseName].data, committed[:min(pageSizeOf(committed), len(committed))])
}

// clearUp follows a fault, once the stack of the process has been unwound.
func (w *world) clearUp(mayHaveCommitted bool) {
	struck := w.plan.struck
	if struck == daemonKill || struck == powerCut || struck == daemonStop {
		w.restart(mayHaveCommitted)
	} else {
		w.plan.struck = noFault
		w.buryDead()
		if !w.plan.torn {
			w.audit(mayHaveCommitted)
		}
		w.checkCommits()
	}
	if w.plan.torn {
		w.plan.torn = false
		w.count("databases torn for want of a journal")
		w.restore()
	}
}

func (w *world) buryDead() {
	for _, p := range slices.Clone(w.processes) {
		if p.dead {
			p.bury()
		}
	}
}
