package simulation

import "errors"

// restart mounts the volume again. The connections of the previous mount can make no
// further calls.
func (w *world) restart(mayHaveCommitted bool) {
	h := &w.history
	occurred := w.plan.occurred
	w.plan.occurred = noFault
	halfWritten := false
	for _, p := range w.processes {
		halfWritten = halfWritten || p.unjournaled
		if occurred == daemonStop {
			w.noteTearing(p)
		}
	}
	// The state that the connections could see may be lost, or the transaction after it
	// may be recovered.
	if !halfWritten {
		w.audit(false)
	}
	published := h.last()
	for _, p := range w.processes {
		p.dead = true
	}
	w.unreleased = nil
	if occurred == daemonStop {
		w.must(w.folder.mount.tracker.Close())
	}
	w.freeDeadConnections()
	clear(w.locks)
	if !halfWritten {
		w.audit(mayHaveCommitted)
	}
	w.checkCommits()

	from := max(h.reached, h.synced)
	if occurred == daemonStop && !halfWritten {
		from = published
	}
	w.remount(occurred)
	if occurred == powerCut {
		from = h.synced
	}
	if !w.plan.torn && !w.folder.diverged {
		w.resyncTwin(from)
	}
	w.checkRecovered(from)
}

// remount starts the next daemon, which may be killed in turn before it serves.
func (w *world) remount(occurred fault) {
	rebooted := false
	for {
		records := len(w.volume.log)
		if occurred == powerCut {
			rebooted = true
			records = 1 + w.faultRand.IntN(records)
			w.disk.cutPower()
		}
		w.volume.restart(records)
		if rebooted {
			w.volume.log = w.volume.log[len(w.volume.log)-1:]
		}
		if w.faultRand.IntN(4) == 0 {
			w.plan.fault = daemonKill
			w.plan.steps = w.faultRand.IntN(4)
		}
		err := unwind(func() error {
			w.folder.mount = w.newMount(rebooted)
			return nil
		})
		w.plan.fault = noFault
		w.plan.occurred = noFault
		if !errors.Is(err, errKilled) {
			return
		}
		occurred = daemonKill
	}
}

// checkRecovered checks the commits that a new daemon has made at its start.
func (w *world) checkRecovered(from int) {
	h := &w.history
	if w.anyCommitAllowed || w.folder.diverged {
		w.checkCommits()
		return
	}
	for _, c := range w.volume.fresh {
		w.count("commits")
		if hash := w.fingerprint(c.after); h.find(hash, h.synced) < 0 && h.findInDoubt(hash, h.synced) == nil {
			w.failf("a new daemon commits what SQLite never did")
		}
	}
	w.volume.fresh = nil
	h.reached = min(h.reached, from, h.last())
	h.offHistory = true
	if !w.plan.torn {
		w.checkWhenIdle()
	}
}
