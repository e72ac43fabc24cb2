package simulation

import (
	"bytes"
	"os"
	"slices"

	"graft/fusefs/internal/tracker"
)

// restore stops the programs, and puts back a backup or a snapshot.
func (w *world) restore() {
	files := plainFiles{databaseName: contentOf(pick(w, w.history.sound...).database)}
	if len(w.snapshots) > 0 && !w.outside && !w.chance(3) {
		files = pick(w, w.snapshots...).clone()
	}
	if len(files) == 1 && !w.awaitsRecovery && w.chance(3) {
		w.moveOver(files[databaseName].data)
		return
	}
	w.replaceFiles(files, func() {
		w.killAll()
		w.volume.fresh = nil
		w.putAll(files)
	})
}

// moveOver renames a backup over the database while its connections are open.
func (w *world) moveOver(database []byte) {
	w.replaceFiles(plainFiles{databaseName: contentOf(database)}, func() {
		w.logf("mv to %s, under its connections", databaseName)
		w.must(w.folder.mount.renameTo(tracker.Database, database))
		w.killAll()
	})
}

// replaceFiles checks that, once they are put in the mount, the files hold what
// they would on a disk. The history starts anew with that.
func (w *world) replaceFiles(files plainFiles, put func()) {
	w.logf("restore")
	w.count("restores")
	planned := w.plan.fault
	w.plan.fault = noFault
	w.releaseAll()
	w.checkCommits()
	w.folder.apart = true
	w.exempt = true
	put()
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
	if w.outside {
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
	// Deleting a journal that was copied in leaves the file as it is, as on a disk.
	var unrecovered []byte
	if w.awaitsRecovery {
		unrecovered = w.folder.mount.shown()[databaseName].data
	}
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
		w.checkCopied(files[databaseName].data, unrecovered)
		if restarts && w.chance(2) {
			w.logf("-- %v", daemonKill)
			w.count(daemonKill.String())
			w.remount(daemonKill)
		}
	}
}

// checkCopied checks that no commit mixes the old files with the new ones.
func (w *world) checkCopied(copied, unrecovered []byte) {
	for _, c := range w.volume.fresh {
		database := c.after
		w.count("commits")
		asFound := unrecovered != nil && bytes.Equal(database, unrecovered)
		if !bytes.Equal(database, copied) && !asFound && w.history.byPrint[w.fingerprint(database)] == nil {
			w.failf("a restore makes a commit of %d bytes that is neither the file nor a state", len(database))
		}
	}
	w.volume.fresh = nil
}
