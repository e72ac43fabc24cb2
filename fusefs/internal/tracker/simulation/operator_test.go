package simulation

import (
	"errors"
	"os"
	"slices"

	"graft/fusefs/internal/tracker"
)

// operator is the lock owner of the programs that are not SQLite.
const operator tracker.LockOwner = 0

// backgroundActivity randomly does something else on the machine, between two of SQLite's
// steps.
func (w *world) backgroundActivity() {
	if len(w.unreleased) > 0 && w.faultRand.IntN(12) == 0 {
		w.releaseOne()
	}
	switch w.faultRand.IntN(200) {
	case 0, 1:
		w.takeSnapshot()
	case 2, 3, 4, 5:
		w.disk.saveForPowerCut()
	case 6:
		w.trace("    the kernel wants its memory")
		w.folder.mount.cache.forget()
	case 7:
		w.openAndClose(tracker.Kind(w.faultRand.IntN(4)))
	}
}

// takeSnapshot copies the files in one instant, as a file system can.
func (w *world) takeSnapshot() {
	if w.folder.diverged || slices.ContainsFunc(w.processes, func(p *process) bool { return p.unjournaled && p.lacksAnyJournal() }) {
		return
	}
	files := w.folder.twin.clone()
	if index, err := os.ReadFile(w.folder.indexPath); err == nil {
		files[indexName] = &content{index}
	}
	const kept = 8
	w.snapshots = append(w.snapshots[max(0, len(w.snapshots)-kept):], files)
}

// openAndClose opens a file for reading and closes it, as tar does.
func (w *world) openAndClose(kind tracker.Kind) {
	if m := w.folder.mount; m.has(kind) {
		w.trace("    a reader opens %s", nameOf(kind))
		h, err := m.open(kind, tracker.ReadOnly)
		w.must(err)
		h.Flush(operator)
		m.release(h)
	}
}

// readAll compares the whole database with the plain file, through the kernel's cache.
func (w *world) readAll() {
	w.logf("cat %s", databaseName)
	d, err := w.folder.open(databaseName, tracker.ReadOnly)
	w.must(err)
	_, err = d.ReadAt(make([]byte, d.length()), 0)
	w.must(err)
	d.close(operator)
}

// deleteSideFiles deletes side files that dead writers have left, and sometimes puts them
// back. On a disk this would lose transactions or tear the database, but the mount keeps
// what was committed.
func (w *world) deleteSideFiles() {
	if w.journalsOutside || w.awaitsRecovery || slices.ContainsFunc(w.processes, (*process).mayUseSideFiles) {
		return
	}
	m := w.folder.mount
	kinds := slices.Clone(tracker.SideKinds[:])
	shuffle(w.rand, kinds)
	before := m.visibleFiles()
	var moved []tracker.Kind
	for _, kind := range kinds[:1+w.rand.IntN(len(kinds))] {
		if m.has(kind) {
			w.logf("rm %s", nameOf(kind))
			w.count("side files deleted")
			w.must(m.unlink(kind))
			moved = append(moved, kind)
		}
	}
	w.resyncTwin(w.history.last())
	w.checkCommits()
	if len(moved) == 0 || w.chance(2) {
		return
	}
	for _, kind := range moved {
		if file := before[nameOf(kind)]; file != nil {
			w.must(w.put(kind, file.data))
			w.awaitsRecovery = true
		}
	}
	w.resyncTwin(w.history.last())
	w.checkCommits()
}

// mayUseSideFiles reports whether the process is using the side files, or may be.
func (p *process) mayUseSideFiles() bool { return p.reading || p.has(journalName) || p.has(walName) }

func (p *process) lacksAnyJournal() bool { return !p.has(journalName) && !p.has(walName) }

// put replaces the file's content in the way that a randomly chosen tool would.
func (w *world) put(kind tracker.Kind, data []byte) error {
	m := w.folder.mount
	tool := pick(w, "cp", "cp", "mv", "tar", "dd")
	if tool == "dd" && kind != tracker.Database {
		tool = "cp"
	}
	w.logf("%s to %s, %d bytes", tool, nameOf(kind), len(data))
	w.count("files put in by " + tool)
	switch tool {
	case "mv":
		return m.renameTo(kind, data)
	case "tar":
		if m.has(kind) {
			if err := m.unlink(kind); err != nil {
				return err
			}
		}
	case "dd":
		// Writing in place is refused over a killed writer's journal.
		if err := w.copyIn(kind, data, false); !errors.Is(err, tracker.ErrBusy) || m.tracker.State() != tracker.HotJournal {
			return err
		}
	}
	return w.copyIn(kind, data, true)
}

// copyIn opens the file, with O_TRUNC or not, and writes it from start to end.
func (w *world) copyIn(kind tracker.Kind, data []byte, truncate bool) error {
	m := w.folder.mount
	existed := m.has(kind)
	h, err := m.open(kind, tracker.WriteOnly)
	if err != nil {
		return err
	}
	if truncate && existed {
		err = m.truncate(kind, nil, 0)
	}
	if err == nil {
		err = w.writeInPieces(h, data)
	}
	if err == nil && !truncate {
		err = m.truncate(kind, h, int64(len(data)))
	}
	if err == nil && w.chance(4) {
		// With remote durability, an fsync of what is held back must fail.
		if err = m.sync(h); w.remoteDurability && errors.Is(err, tracker.ErrWithheld) {
			err = nil
		}
	}
	h.Flush(operator)
	m.release(h)
	return err
}

func (w *world) writeInPieces(h *handle, data []byte) error {
	m := w.folder.mount
	if h.kind == tracker.WALIndex {
		w.disk.fill(h.kind, data)
		return nil
	}
	offset := int64(0)
	for piece := range slices.Chunk(data, pick(w, 4096, 10240, 1<<17)) {
		if w.faultRand.IntN(w.tickOdds) == 0 {
			m.scan()
		}
		if err := m.write(h, piece, offset); err != nil {
			return err
		}
		offset += int64(len(piece))
	}
	return nil
}
