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

// A history lists the states that SQLite committed, oldest first. A state is a hash of
// the database's content. The states after the index acknowledged are commits of
// killed writers, which a recovery may or may not find.
type history struct {
	states []string

	// Each of these is the index of the oldest state that the mount may show after some event.
	acknowledged int // after anything but the daemon's death
	durable      int // after the daemon's death
	synced       int // after the daemon's death, if the next mount has moved a WAL aside

	// copies has the hashes of files that were copied in before their journals.
	copies map[[sha256.Size]byte]bool
}

func newHistory(first string) history {
	return history{states: []string{first}, copies: map[[sha256.Size]byte]bool{}}
}

func (hist *history) current() string { return hist.states[hist.acknowledged] }

// inDoubt reports whether a killed writer's commit may yet show.
func (hist *history) inDoubt() bool { return hist.acknowledged < len(hist.states)-1 }

func (hist *history) addInDoubt(state string) { hist.states = append(hist.states, state) }

func (hist *history) acknowledge(state string) {
	hist.states = append(hist.states, state)
	hist.acknowledged = len(hist.states) - 1
}

// markDurable records that no event may undo the acknowledged state.
func (hist *history) markDurable() {
	hist.durable = hist.acknowledged
	hist.synced = hist.acknowledged
}

// wantSince ends the test unless state is in the history at or after the index oldest.
func (sc *scenario) wantSince(oldest int, what, state string) {
	sc.t.Helper()
	if allowed := sc.history.states[oldest:]; !slices.Contains(allowed, state) {
		sc.t.Fatalf("%s has %s, want one of %v; it is state %d of %d", what, state, allowed,
			slices.Index(sc.history.states, state), len(sc.history.states))
	}
}

// inspect returns the state of a plain database, or what is wrong with it.
func (sc *scenario) inspect(file string) string {
	return sc.inspector.try(".inspect " + file).text
}

// export returns a plain copy of a remote commit.
func (sc *scenario) export(flags ...string) string {
	file := h.TempDir(sc.t) + "/data"
	sc.mount.Do("export", append([]string{file}, flags...)...)
	return file
}

// auditRemote checks that the remote's commits are states that SQLite committed, in their order.
func (sc *scenario) auditRemote() {
	rest := slices.Concat([]string{noTables}, sc.history.states)
	for _, commit := range slices.Backward(sc.mount.Client.Log(sc.mount.Volume)) {
		sc.counts.add("remote commits audited")
		file := sc.export("--at", fmt.Sprint(commit.LSN))
		if sc.history.copies[sc.hash(file)] {
			continue
		}
		state := sc.inspect(file)
		at := slices.Index(rest, state)
		if at < 0 {
			sc.t.Fatalf("LSN %d has %s (state %d), which SQLite did not commit after %s", commit.LSN, state,
				slices.Index(sc.history.states, state), rest[0])
		}
		rest = rest[at:]
	}
}

// hash reads a file that is not on a mount.
func (sc *scenario) hash(file string) [sha256.Size]byte {
	content, err := os.ReadFile(file)
	h.Must(sc.t, err)
	return sha256.Sum256(content)
}

// resetTwin is for the events after which a mount may rightly differ from plain files.
// It ends all connections, checks that the mount's state is at or after the index
// oldest, and copies the mount's files to the twin.
func (sc *scenario) resetTwin(oldest int) {
	sc.t.Helper()
	sc.killAll()
	sc.note("a new connection reads and closes")
	state := runAndClose(sc.t, sc.mount.File, "sync")
	sc.note("the mount has %s", state)
	sc.wantSince(oldest, "the mount", state)
	sc.history.acknowledge(state)
	if !sc.unsyncedWrites {
		sc.history.markDurable()
	}
	sc.copiedIn = false
	sc.copyToTwin(sc.mount.Path)
	sc.sameIO = true
}

// copyToTwin replaces the twin's files by those of a folder.
func (sc *scenario) copyToTwin(dir string) {
	h.Sh(sc.t, `rm -f "$2"* && cp "$1"/data* "${2%/*}"`, dir, sc.twin)
	sc.blankFrames = false
}
