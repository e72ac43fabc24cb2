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

// shuffledNames returns the database's files in dir, in random order. It draws the
// same random numbers whichever files exist.
func (sc *scenario) shuffledNames(dir string) []string {
	all := []string{"data", "data-journal", "data-wal", "data-shm"}
	var names []string
	for _, i := range sc.rand.Perm(len(all)) {
		if _, err := os.Lstat(filepath.Join(dir, all[i])); err == nil {
			names = append(names, all[i])
		}
	}
	return names
}

// takeSnapshot copies the files as they are, also in the middle of a transaction.
func (sc *scenario) takeSnapshot() {
	if sc.blankFrames || len(sc.connectionsWhere(func(c *connection) bool { return c.open && c.unjournaled() })) > 0 {
		return
	}
	dir := h.TempDir(sc.t)
	h.Sh(sc.t, pick(sc, `cp "$1"/data* "$2"`, `tar -C "$1" --exclude data-shm -c . | tar -C "$2" -x`), sc.mount.Path, dir)
	sc.snapshots = append(sc.snapshots, sc.checkSnapshot(dir))
}

func (sc *scenario) checkSnapshot(dir string) snapshot {
	state := sc.recovered(dir)
	sc.note("the files %v are in %s, with %s", sc.shuffledNames(dir), filepath.Base(dir), state)
	sc.wantSince(sc.history.acknowledged, "a copy of the files", state)
	sc.counts.add("snapshots")
	return snapshot{dir, state}
}

// stopPrograms closes or kills all connections, as an operator does first.
func (sc *scenario) stopPrograms() {
	if sc.copiedIn {
		sc.readOnNewConnection()
	}
	if sc.blankFrames || sc.chance(30) {
		sc.closeAll()
	}
	sc.killAll()
	if sc.blankFrames {
		sc.resetTwin(sc.history.acknowledged)
	}
}

func (sc *scenario) putSnapshotBack() {
	if len(sc.snapshots) == 0 {
		return
	}
	sc.stopPrograms()
	sc.putBack(pick(sc, sc.snapshots...))
}

// putBack copies a snapshot's files in, in any order. The twin gets them in an empty folder.
func (sc *scenario) putBack(s snapshot) {
	copier := pick(sc, copiers...)
	names := sc.shuffledNames(s.dir)
	interruptAfter := sc.rand.IntN(12)
	for i, name := range names {
		sc.note("%s of %s is put back by: %s", name, filepath.Base(s.dir), copier)
		h.Sh(sc.t, copier, s.dir, name, sc.mount.Path)
		if i == interruptAfter {
			sc.endBy(pick(sc, h.WaysToEndAMount...))
			sc.mountAgain()
			sc.movedAWALAside()
		}
	}
	after := names[slices.Index(names, "data")+1:]
	if slices.ContainsFunc(after, func(name string) bool { return name != "data-shm" }) {
		sc.history.copies[sc.hash(s.dir+"/data")] = true
	}
	sc.counts.add("snapshots put back")
	sc.history.acknowledge(s.state)
	sc.history.markDurable()
	sc.copyToTwin(s.dir)
	sc.copiedIn = len(names) > 1
	sc.unsyncedWrites = false
	sc.sameIO = slices.Equal(sc.lengths(sc.mount.Path), sc.lengths(s.dir))
}

// lengths returns the lengths of the database and its journals, with -1 for a missing file.
func (sc *scenario) lengths(dir string) []int64 {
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

func (sc *scenario) moveAwayAndBack() {
	sc.stopPrograms()
	dir := h.TempDir(sc.t)
	for _, name := range sc.shuffledNames(sc.mount.Path) {
		sc.note("mv %s %s", name, filepath.Base(dir))
		h.Exec(sc.t, "mv", sc.mount.SideFile(name), dir)
	}
	sc.putBack(sc.checkSnapshot(dir))
}

// discardJournals removes the journals that killed writers left. On plain files that
// would corrupt the database, but on a mount it must be safe.
func (sc *scenario) discardJournals() {
	sc.stopPrograms()
	script := pick(sc, `rm "$1"`, `mv "$1" "${1%/*}/old" && rm "${1%/*}/old"`, `mv "$1" "$2"`)
	for _, name := range sc.shuffledNames(sc.mount.Path) {
		if sc.chance(80) && strings.Contains(name, "-") {
			sc.note("%s goes by: %s", name, script)
			h.Sh(sc.t, script, sc.mount.SideFile(name), h.TempDir(sc.t))
			sc.counts.add("journals discarded")
		}
	}
	sc.resetTwin(sc.history.acknowledged)
}
