package simulation

import "errors"

// restart mounts the volume again. The connections of the last mount get no
// further call through.
func (w *world) restart(mayHaveCommitted bool) {
	h := &w.history
	struck := w.plan.struck
	w.plan.struck = noFault
	halfWritten := false
	for _, p := range w.processes {
		halfWritten = halfWritten || p.bare
		if struck == daemonStop {
			w.noteTearing(p)
		}
	}
	// What the connections went by may be lost, or the transaction after it gained.
	if !halfWritten {
		w.audit(false)
	}
	published := h.last()
	for _, p := range w.processes {
		p.dead = true
	}
	w.unreleased = nil
	if struck == daemonStop {
		w.must(w.folder.mount.tracker.Close())
	}
	w.buryDead()
	clear(w.locks)
	if !halfWritten {
		w.audit(mayHaveCommitted)
	}
	w.checkCommits()

	from := max(h.reached, h.synced)
	if struck == daemonStop && !halfWritten {
		from = published
	}
	w.remount(struck)
	if struck == powerCut {
		from = h.synced
	}
	if !w.plan.torn && !w.folder.apart {
		w.adopt(from)
	}
	w.checkRecovered(from)
}

// remount starts the next daemon, which may be killed in turn before it serves.
func (w *world) remount(struck fault) {
	rebooted := false
	for {
		records := len(w.volume.log)
		if struck == powerCut {
			rebooted = true
			records = 1 + w.luck.IntN(records)
			w.disk.cutPower()
		}
		w.volume.restart(records)
		if rebooted {
			w.volume.log = w.volume.log[len(w.volume.log)-1:]
		}
		if w.luck.IntN(4) == 0 {
			w.plan.fault = daemonKill
			w.plan.steps = w.luck.IntN(4)
		}
		err := unwind(func() error {
			w.folder.mount = w.newMount(rebooted)
			return nil
		})
		w.plan.fault = noFault
		w.plan.struck = noFault
		if !errors.Is(err, errKilled) {
			return
		}
		struck = daemonKill
	}
}

// checkRecovered checks the commits that a new daemon has made of what it found.
func (w *world) checkRecovered(from int) {
	h := &w.history
	if w.exempt || w.folder.apart {
		w.checkCommits()
		return
	}
	for _, c := range w.volume.fresh {
		w.count("commits")
		if print := w.fingerprint(c.after); h.find(print, h.synced) < 0 && h.findDoubt(print, h.synced) == nil {
			w.failf("a new daemon commits what SQLite never did")
		}
	}
	w.volume.fresh = nil
	h.reached = min(h.reached, from, h.last())
	h.astray = true
	if !w.plan.torn {
		w.checkAtRest()
	}
}
