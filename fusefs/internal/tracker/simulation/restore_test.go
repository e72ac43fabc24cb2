package simulation

import (
	"bytes"
	"os"
	"slices"

	"graft/fusefs/internal/tracker"
)

// restore stops the programs, and puts back a backup or a snapshot.
func (w *world) restore() {
	files := plainFiles{databaseName: contentOf(pick(w, w.history.validStates...).database)}
	if len(w.snapshots) > 0 && !w.journalsOutside && !w.chance(3) {
		files = pick(w, w.snapshots...).clone()
	}
	if len(files) == 1 && !w.awaitsRecovery && w.chance(3) {
		w.renameOver(files[databaseName].data)
		return
	}
	w.replaceFiles(files, func() {
		w.killAll()
		w.volume.fresh = nil
		w.putAll(files)
	})
}

// renameOver renames a backup over the database while its connections are open.
func (w *world) renameOver(database []byte) {
	w.replaceFiles(plainFiles{databaseName: contentOf(database)}, func() {
		w.logf("mv to %s, under its connections", databaseName)
		w.must(w.folder.mount.renameTo(tracker.Database, database))
		w.killAll()
	})
}

// replaceFiles calls put to place the files in the mount, and checks that the mount then
// holds what a disk would. The history starts again from that state.
func (w *world) replaceFiles(files plainFiles, put func()) {
	w.logf("restore")
	w.count("restores")
	planned := w.plan.fault
	w.plan.fault = noFault
	w.releaseAll()
	w.checkCommits()
	w.folder.diverged = true
	w.anyCommitAllowed = true
	put()
	w.volume.fresh = nil
	w.anyCommitAllowed = false
	w.folder.diverged = false

	if !bytes.Equal(w.folder.mount.visibleFiles()[databaseName].data, files[databaseName].data) {
		w.failf("the database is not what was put there")
	}
	delete(files, indexName)
	w.awaitsRecovery = isHot(files[journalName]) || files[walName] != nil
	w.history.startAt(w.recoverState(files))
	w.resyncTwin(0)
	w.must(w.volume.Persist())
	w.disk.syncAll()
	if w.journalsOutside {
		_ = os.Remove(w.folder.indexPath) // there may be none
	}
	w.plan.fault = planned
}

func (w *world) killAll() {
	for _, p := range slices.Clone(w.processes) {
		w.logf("-- %s is killed", p.name)
		w.count(idleKill)
		p.die()
		p.freeConnection()
	}
	w.releaseAll()
}

// putAll puts the files in place in a random order. It randomly deletes or keeps the side
// files of earlier writers.
func (w *world) putAll(files plainFiles) {
	kinds := []tracker.Kind{tracker.Database, tracker.Journal, tracker.WAL, tracker.WALIndex}
	shuffle(w.rand, kinds)
	mustDelete := w.awaitsRecovery
	restarts := w.chance(4)
	// Deleting a journal that was copied in leaves the file as it is, as on a disk.
	var unrecovered []byte
	if w.awaitsRecovery {
		unrecovered = w.folder.mount.visibleFiles()[databaseName].data
	}
	for _, kind := range kinds {
		m := w.folder.mount
		file := files[nameOf(kind)]
		switch {
		case file != nil && (kind != tracker.WALIndex || w.chance(2)):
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
		if !bytes.Equal(database, copied) && !asFound && w.history.byHash[w.fingerprint(database)] == nil {
			w.failf("a restore makes a commit of %d bytes that is neither the file nor a state", len(database))
		}
	}
	w.volume.fresh = nil
}
