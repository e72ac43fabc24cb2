package twin

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	h "graft/integration/harness"
)

// A snapshot is a plain folder with copies of the mount's files, and the state that SQLite recovers from them.
type snapshot struct{ dir, state string }

// copiers put the file $2 of the folder $1 into the folder $3.
var copiers = []string{
	`cp "$1/$2" "$3"`,
	`rm -f "$3/$2" && cp "$1/$2" "$3"`,
	`cp "$1/$2" "$1/moved" && mv "$1/moved" "$3/$2"`,
	`cp "$1/$2" "$3/staged" && mv "$3/staged" "$3/$2"`,
	`tar -C "$1" -c "$2" | tar -C "$3" -x`,
	`rsync -aI "$1/$2" "$3/"`,
}

// names returns the files of a folder, in a seeded order that does not depend on which there are.
func (w *world) names(dir string) []string {
	all := []string{"data", "data-journal", "data-wal", "data-shm"}
	var names []string
	for _, i := range w.rand.Perm(len(all)) {
		if _, err := os.Lstat(filepath.Join(dir, all[i])); err == nil {
			names = append(names, all[i])
		}
	}
	return names
}

// takeSnapshot copies the files as they are, also in the middle of a transaction.
func (w *world) takeSnapshot() {
	if w.blank || len(w.connectionsWhere(func(c *connection) bool { return c.open && c.unjournaled() })) > 0 {
		return
	}
	dir := h.TempDir(w.t)
	h.Sh(w.t, pick(w, `cp "$1"/data* "$2"`, `tar -C "$1" --exclude data-shm -c . | tar -C "$2" -x`), w.mount.Path, dir)
	w.snapshots = append(w.snapshots, w.checkSnapshot(dir))
}

func (w *world) checkSnapshot(dir string) snapshot {
	state := w.recovered(dir)
	w.note("the files %v are in %s, with %s", w.names(dir), filepath.Base(dir), state)
	w.wantSince(w.history.acknowledged, "a copy of the files", state)
	w.counts.add("snapshots")
	return snapshot{dir, state}
}

// stopPrograms closes or kills all connections, as an operator does first.
func (w *world) stopPrograms() {
	if w.copiedIn {
		w.look()
	}
	if w.blank || w.chance(30) {
		w.closeAll()
	}
	w.killAll()
	if w.blank {
		w.converge(w.history.acknowledged)
	}
}

func (w *world) putSnapshotBack() {
	if len(w.snapshots) == 0 {
		return
	}
	w.stopPrograms()
	w.putBack(pick(w, w.snapshots...))
}

// putBack copies a snapshot's files in, in any order. The twin gets them in an empty folder.
func (w *world) putBack(s snapshot) {
	copier := pick(w, copiers...)
	names := w.names(s.dir)
	interruptAfter := w.rand.IntN(12)
	for i, name := range names {
		w.note("%s of %s is put back by: %s", name, filepath.Base(s.dir), copier)
		h.Sh(w.t, copier, s.dir, name, w.mount.Path)
		if i == interruptAfter {
			w.endBy(pick(w, h.Endings...))
			w.mountAgain()
			w.movedAWALAside()
		}
	}
	after := names[slices.Index(names, "data")+1:]
	if slices.ContainsFunc(after, func(name string) bool { return name != "data-shm" }) {
		w.history.copies[w.hash(s.dir+"/data")] = true
	}
	w.counts.add("snapshots put back")
	w.history.acknowledge(s.state)
	w.history.secure()
	w.copyToTwin(s.dir)
	w.copiedIn = len(names) > 1
	w.loose = false
	w.inStep = slices.Equal(w.lengths(w.mount.Path), w.lengths(s.dir))
}

// lengths returns those of the database and its journals, with -1 for a file that is missing.
func (w *world) lengths(dir string) []int64 {
	var lengths []int64
	for _, name := range []string{"data", "data-journal", "data-wal"} {
		length := int64(-1)
		if info, err := os.Stat(filepath.Join(dir, name)); err == nil {
			length = info.Size()
		}
		lengths = append(lengths, length)
	}
	return lengths
}

func (w *world) moveAwayAndBack() {
	w.stopPrograms()
	dir := h.TempDir(w.t)
	for _, name := range w.names(w.mount.Path) {
		w.note("mv %s %s", name, filepath.Base(dir))
		h.Exec(w.t, "mv", w.mount.Beside(name), dir)
	}
	w.putBack(w.checkSnapshot(dir))
}

// discardJournals gets rid of what killed writers left, which on plain files would do harm.
func (w *world) discardJournals() {
	w.stopPrograms()
	script := pick(w, `rm "$1"`, `mv "$1" "${1%/*}/old" && rm "${1%/*}/old"`, `mv "$1" "$2"`)
	for _, name := range w.names(w.mount.Path) {
		if w.chance(80) && strings.Contains(name, "-") {
			w.note("%s goes by: %s", name, script)
			h.Sh(w.t, script, w.mount.Beside(name), h.TempDir(w.t))
			w.counts.add("journals discarded")
		}
	}
	w.converge(w.history.acknowledged)
}
