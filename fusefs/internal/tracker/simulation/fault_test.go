package simulation

import (
	"bytes"
	"slices"
)

// A fault is a failure that can be injected at a step.
type fault int

const (
	noFault fault = iota
	processKill
	daemonKill
	powerCut
	// daemonStop is `graft daemon stop` while connections are active.
	daemonStop
	failedSync
)

func (f fault) String() string {
	return [...]string{"none", killPrefix + "a connection at a step", killPrefix + "the daemon", killPrefix + "a power cut", "stops of the daemon", "failed syncs"}[f]
}

const idleKill = killPrefix + "a connection between two calls"

// A plan is a fault that occurs after a number of steps. Only the steps at which that
// fault is possible count.
type plan struct {
	fault fault
	steps int
	// occurred is the fault that has happened, until recoverFromFault has run.
	occurred fault
	// torn is true if a process has died without a journal that could undo its writes.
	torn bool
}

// due counts a step at which the given faults are possible, and reports whether the
// planned fault occurs now.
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
	w.plan.occurred = w.plan.fault
	w.plan.fault = noFault
	return true
}

// step comes before each call by which a process changes a file or a lock.
func (w *world) step(p *process, call, name string, numbers []int64) {
	w.counts["steps"]++
	if w.faultRand.IntN(w.tickOdds) == 0 {
		w.trace("    tick")
		w.folder.mount.scan()
	}
	w.backgroundActivity()
	w.interleave(p, call)
	if w.due(processKill, daemonKill, powerCut, daemonStop) {
		if w.plan.occurred == processKill {
			w.killNow(p)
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
	if w.plan.occurred == daemonKill || w.plan.occurred == powerCut || w.due(daemonKill, powerCut) {
		panic(killed{})
	}
	w.trace("      daemon: %s", call)
}

func (w *world) syncFails() bool {
	fails := w.due(failedSync)
	if fails {
		w.plan.occurred = noFault
	}
	return fails
}

// kill ends a process between two of its actions.
func (w *world) kill(p *process) {
	w.logf("-- %s is killed", p.name)
	w.count(idleKill)
	planned := w.plan.fault
	w.plan.fault = noFault
	w.killNow(p)
	w.recoverFromFault(false)
	w.plan.fault = planned
}

func (w *world) killNow(p *process) {
	w.noteTearing(p)
	p.die()
	if p.unsynced {
		w.releaseAll()
	}
}

// noteTearing records the damage that a process may do by dying while it has no journal in
// the mount.
func (w *world) noteTearing(p *process) {
	if !p.unjournaled || w.folder.diverged {
		return
	}
	w.anyCommitAllowed = w.anyCommitAllowed || !w.looksUnfinished(p)
	w.plan.torn = w.anyCommitAllowed || p.lacksAnyJournal()
}

// looksUnfinished reports whether the file's content reveals that the process's
// transaction is unfinished. SQLite writes the first page only when it commits.
func (w *world) looksUnfinished(p *process) bool {
	committed := w.volume.newest().data
	switch {
	case !p.did.wroteDatabase || len(committed) < headerSize || w.folder.mount.tracker.HeaderPatched():
		return false
	case p.has(walName):
		return committed[18] == 2 // a complete WAL checkpoint ends by setting the length
	}
	return bytes.HasPrefix(w.folder.twin[databaseName].data, committed[:min(pageSizeOf(committed), len(committed))])
}

// recoverFromFault runs after a fault, once the stack of the process has been unwound.
func (w *world) recoverFromFault(mayHaveCommitted bool) {
	occurred := w.plan.occurred
	if occurred == daemonKill || occurred == powerCut || occurred == daemonStop {
		w.restart(mayHaveCommitted)
	} else {
		w.plan.occurred = noFault
		w.freeDeadConnections()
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

func (w *world) freeDeadConnections() {
	for _, p := range slices.Clone(w.processes) {
		if p.dead {
			p.freeConnection()
		}
	}
}
