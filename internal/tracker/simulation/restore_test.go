package simulation

import (
	"bytes"
	"os"
	"slices"

	"graft/internal/tracker"
)

// restore stops the programs, and puts back a backup or a snapshot.
func (w *world) restore() {
	planned := w.plan.fault
	w.plan.fault = noFault
	files := plainFiles{databaseName: contentOf(pick(w, w.history.sound...).database)}
	if len(w.snapshots) > 0 && !w.folder.outside && !w.chance(3) {
		files = pick(w, w.snapshots...).clone()
	}
	w.logf("restore")
	w.releaseAll()
	w.count("restores")
	w.checkCommits()
	w.folder.apart = true
	w.exempt = true
	if len(files) == 1 && !w.awaitsRecovery && w.chance(3) {
		w.logf("mv to %s, under its connections", databaseName)
		w.must(w.folder.mount.renameTo(tracker.Database, files[databaseName].data))
		w.killAll()
	} else {
		w.killAll()
		w.volume.fresh = nil
		w.putAll(files)
	}
	w.volume.fresh = nil
	w.exempt = false
	w.folder.apart = false

	if !bytes.Equal(w.folder.mount.shown()[databaseName].data, files[databaseName].data) {
		w.failf("the database is not what was put there")
	}
	delete(files, indexName)
	w.awaitsRecovery = isHot(files[journalName]) || files[walName] != nil
	w.history.startAt(w.recoverState(files))
	w.adopt(0)
	w.must(w.volume.Persist())
	w.disk.syncAll()
	if w.folder.outside {
		_ = os.Remove(w.folder.indexPath) // there may be none
	}
	w.plan.fault = planned
}

func (w *world) killAll() {
	for _, p := range slices.Clone(w.processes) {
		w.logf("-- %s is killed", p.name)
		w.count(idleKill)
		p.die()
		p.bury()
	}
	w.releaseAll()
}

// putAll puts the files in place in any order. Side files that a writer left
// here are deleted, or left where they are.
func (w *world) putAll(files plainFiles) {
	kinds := []tracker.Kind{tracker.Database, tracker.Journal, tracker.WAL, tracker.Index}
	shuffle(w.rand, kinds)
	mustDelete := w.awaitsRecovery
	restarts := w.chance(4)
	for _, kind := range kinds {
		m := w.folder.mount
		file := files[nameOf(kind)]
		switch {
		case file != nil && (kind != tracker.Index || w.chance(2)):
			w.must(w.put(kind, file.data))
		case m.has(kind) && (mustDelete || restarts || w.chance(2)):
			w.logf("rm %s", nameOf(kind))
			w.must(m.unlink(kind))
		}
		w.checkCopied(files)
		if restarts && w.chance(2) {
			w.logf("-- %v", daemonKill)
			w.count(daemonKill.String())
			w.remount(daemonKill)
		}
	}
}

// checkCopied checks that no commit mixes the old files with the new ones.
func (w *world) checkCopied(files plainFiles) {
	for _, database := range w.volume.fresh {
		w.count("commits")
		if !bytes.Equal(database, files[databaseName].data) && w.history.byPrint[w.fingerprint(database)] == nil {
			w.failf("a restore makes a commit of %d bytes that is neither the file nor a state", len(database))
		}
	}
	w.volume.fresh = nil
}
