package twin

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"

	h "graft/integration/harness"
)

// noTables is the state of a database before its first table.
const noTables = "0000000000000000"

// A history is the states that SQLite committed, oldest first. Those after
// acknowledged are commits of killed writers, which a recovery may yet find.
type history struct {
	states []string

	// Each of these is the index of the oldest state that may show after an event.
	acknowledged int // after anything but the daemon's death
	durable      int // after the daemon's death
	synced       int // after that, if the next mount has moved a WAL aside

	// copies has the hashes of files that were copied in before their journals.
	copies map[[sha256.Size]byte]bool
}

func newHistory(first string) history {
	return history{states: []string{first}, copies: map[[sha256.Size]byte]bool{}}
}

func (y *history) current() string { return y.states[y.acknowledged] }

// inDoubt reports whether a killed writer's commit may yet show.
func (y *history) inDoubt() bool { return y.acknowledged < len(y.states)-1 }

func (y *history) doubt(state string) { y.states = append(y.states, state) }

func (y *history) acknowledge(state string) {
	y.states = append(y.states, state)
	y.acknowledged = len(y.states) - 1
}

// secure notes that nothing may take the acknowledged state back.
func (y *history) secure() {
	y.durable = y.acknowledged
	y.synced = y.acknowledged
}

// wantSince ends the test unless state is that of the index, or a later one.
func (w *world) wantSince(oldest int, what, state string) {
	w.t.Helper()
	if allowed := w.history.states[oldest:]; !slices.Contains(allowed, state) {
		w.t.Fatalf("%s has %s, want one of %v; it is state %d of %d", what, state, allowed,
			slices.Index(w.history.states, state), len(w.history.states))
	}
}

// inspect returns the state of a plain database, or what is wrong with it.
func (w *world) inspect(file string) string {
	return w.inspector.try(".inspect " + file).text
}

// export returns a plain copy of a remote commit.
func (w *world) export(flags ...string) string {
	file := h.TempDir(w.t) + "/data"
	w.mount.Do("export", append([]string{file}, flags...)...)
	return file
}

// auditRemote checks that the remote's commits are states that SQLite committed, in their order.
func (w *world) auditRemote() {
	rest := slices.Concat([]string{noTables}, w.history.states)
	for _, commit := range slices.Backward(w.mount.Client.Log(w.mount.Volume)) {
		w.counts.add("remote commits audited")
		file := w.export("--at", fmt.Sprint(commit.LSN))
		if w.history.copies[w.hash(file)] {
			continue
		}
		state := w.inspect(file)
		at := slices.Index(rest, state)
		if at < 0 {
			w.t.Fatalf("LSN %d has %s (state %d), which SQLite did not commit after %s", commit.LSN, state,
				slices.Index(w.history.states, state), rest[0])
		}
		rest = rest[at:]
	}
}

// hash reads a file that is not on a mount.
func (w *world) hash(file string) [sha256.Size]byte {
	content, err := os.ReadFile(file)
	h.Must(w.t, err)
	return sha256.Sum256(content)
}

// converge ends all connections, checks that the mount has the state of that
// index or a later one, and makes the twin anew from it. It follows the events
// after which a mount may rightly differ from plain files.
func (w *world) converge(oldest int) {
	w.t.Helper()
	w.killAll()
	w.note("a new connection reads and closes")
	state := visit(w.t, w.mount.File, "sync")
	w.note("the mount has %s", state)
	w.wantSince(oldest, "the mount", state)
	w.history.acknowledge(state)
	if !w.loose {
		w.history.secure()
	}
	w.copiedIn = false
	w.copyToTwin(w.mount.Path)
	w.inStep = true
}

// copyToTwin replaces the twin's files by those of a folder.
func (w *world) copyToTwin(dir string) {
	h.Sh(w.t, `rm -f "$2"* && cp "$1"/data* "${2%/*}"`, dir, w.twin)
	w.blank = false
}
