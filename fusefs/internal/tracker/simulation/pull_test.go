package simulation

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/ncruces/go-sqlite3/vfs"

	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// drawRemote returns what another client has made of the database: a further
// transaction, or an earlier state, as by `graft restore`.
func (w *world) drawRemote() *state {
	now := w.history.current()
	if now.answer == noTable || w.chance(2) {
		return pick(w, w.history.validStates...)
	}
	sql := strings.NewReplacer("if not exists ", "if not exists a.", "pragma ", "pragma a.").Replace(w.drawChange())
	database, err := w.auditor.with(plainFiles{databaseName: {now.database}}, func() error { return w.auditor.conn.Exec(sql) })
	w.must(err)
	return w.stateOf(database)
}

// pull applies a remote commit if it gets SQLite's locks, as the mount's helper does.
func (w *world) pull() {
	if !w.pulls {
		return
	}
	remote := w.drawRemote()
	old := w.history.current().database
	exclusion, unlock := w.exclude()
	if unlock == nil {
		w.count("pulls that waited for a lock")
		return
	}
	if exclusion != tracker.NotOpen && len(remote.database) == 0 {
		unlock(false) // an empty file has no header that could tell connections of the change
		return
	}
	reset := w.chance(5) && !w.awaitsRecovery // a reset would commit the unrecovered file
	w.logf("pull %q, exclusion %d, reset %v", remote.answer, exclusion, reset)
	if w.chance(4) {
		w.plan = plan{fault: pick(w, daemonKill, powerCut), steps: w.rand.IntN(2)}
	}
	err := unwind(func() error { return w.switchTo(remote, exclusion, reset) })
	w.plan.fault = noFault
	unlock(err == nil)
	switch {
	case errors.Is(err, errKilled):
		w.restartInPull()
		return
	case err != nil:
		w.checkCommits()
		w.checkRefusal(err)
		return
	}
	w.count([]string{"pulls with no connection", "pulls under rollback connections", "pulls under WAL connections"}[exclusion])
	w.awaitsRecovery = false
	for _, p := range slices.Clone(w.processes) {
		p.unsynced = false
		if p.noLocks && (p.reading || p.exclusive) {
			p.continueAfterPull()
		}
	}
	w.resyncTwin(w.history.last())
	w.checkCommits()
	if exclusion == tracker.WALLocks && pageSizeOf(old) != pageSizeOf(remote.database) {
		for _, p := range slices.Clone(w.processes) {
			p.query() // a WAL checkpoint fails until its connection has seen the new size
		}
	}
}

func (w *world) switchTo(remote *state, exclusion tracker.Exclusion, reset bool) error {
	m := w.folder.mount
	h := &w.history
	apply := func() (*roaring.Bitmap, error) {
		w.checkCommits()
		changed, err := w.volume.pull(remote.database)
		if err == nil {
			h.states = append(h.states, remote)
			h.reached = h.last()
			h.offHistory = false
			w.folder.takeFiles(plainFiles{databaseName: contentOf(remote.database)}, databaseName)
			w.pulled = true
		}
		return changed, err
	}
	w.pulled = false
	return m.afterEvent(m.tracker.Pull(tracker.PullOptions{Exclusion: exclusion, Reset: reset, Apply: apply}))
}

// restartInPull recovers from a daemon's death during a pull. If the pull was applied, the
// twin loses its side files.
func (w *world) restartInPull() {
	if w.pulled {
		w.folder.takeFiles(plainFiles{}, journalName, walName)
	}
	w.recoverFromFault(false)
}

func (w *world) checkRefusal(err error) {
	w.logf("the pull gets: %v", err)
	w.count("pulls that the tracker refused")
	switch {
	case errors.Is(err, tracker.ErrWithheld) && w.awaitsRecovery:
	case errors.Is(err, tracker.ErrBusy) && w.lockless && len(w.processes) > 0 && (w.processes[0].writing || w.processes[0].exclusive):
	case errors.Is(err, errUncommitted) && w.lacksEvidence():
	default:
		w.failf("a pull is refused for no cause: %v", err)
	}
}

// exclude takes SQLite's locks for a pull. If a transaction holds them, unlock is nil.
func (w *world) exclude() (_ tracker.Exclusion, unlock func(changed bool)) {
	strongest := w.locks.highest(nil)
	switch {
	case len(w.folder.mount.handles) == 0:
		return tracker.NotOpen, func(bool) {}
	case strongest == vfs.LOCK_NONE:
		return tracker.RollbackLocks, func(bool) {}
	case strongest >= vfs.LOCK_PENDING || !w.indexInUse():
		return 0, nil
	}
	// The locks on the database are the simulation's own, so an empty file stands for it.
	path := strings.TrimSuffix(w.folder.indexPath, tracker.WALIndex.Suffix())
	w.must(os.WriteFile(path, nil, 0o600))
	x, err := sqlite.Exclude(path, 0)
	if _, busy := errors.AsType[*sqlite.BusyError](err); busy {
		return 0, nil
	}
	w.must(err)
	return tracker.WALLocks, func(changed bool) { w.must(x.Release(changed)) }
}

// continueAfterPull continues a transaction that took no locks and began before a pull. It
// may get any error, but it must not change the pulled database.
func (p *process) continueAfterPull() {
	w := p.w
	w.count("transactions with no locks that a pull overtook")
	w.folder.diverged = true
	if p.writing {
		_ = p.exec(w.drawChange())
	}
	if p.reading {
		_ = p.exec("commit")
	}
	p.quit()
	w.folder.diverged = false
}
