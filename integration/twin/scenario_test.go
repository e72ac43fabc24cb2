package twin

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// A scenario is the run of one seed: a mount, its twin of plain files, and the
// connections to both.
type scenario struct {
	t       *testing.T
	rand    *rand.Rand
	counts  *tally
	stepLog []string

	mount        *h.Mount
	peer         *h.Mount // another client; nil until it is needed
	twin         string   // the plain database
	inspector    process  // opens copies and exports
	wal          bool     // connections mostly ask for a WAL
	faultPercent int      // the percentage of commands that get a breakpoint

	connections    []*connection
	outlived       []*connection // of mounts that have ended
	opened         int
	history        history
	snapshots      []snapshot
	backups        []backup
	pushedLSNs     []int64 // the remote commit after each push
	walsMovedAside int     // how many WALs the status has reported as moved aside

	// sameIO is true while both sides have done the same I/O on the same files.
	sameIO bool
	// unsyncedWrites is set by writes with neither a journal file nor a sync. The
	// mount commits those only when the file is closed.
	unsyncedWrites bool
	// blankFrames is set by a commit whose WAL frames have no checksum. SQLite's own
	// recovery drops such frames.
	blankFrames bool
	// copiedIn is true from when a journal is copied into the mount until SQLite has
	// certainly opened it.
	copiedIn bool
}

func newScenario(t *testing.T, seed uint64, counts *tally) *scenario {
	sc := &scenario{t: t, rand: rand.New(rand.NewPCG(seed, 0)), counts: counts}
	t.Cleanup(func() { sc.printSteps(seed) })
	flags := pick(sc, []string{"--sync", "off"}, []string{"--poll", "20ms", "--push-interval", "20ms"})
	if seed%2 == 0 {
		flags = append(flags, "--no-passthrough")
	}
	sc.wal = seed/2%2 == 0
	sc.faultPercent = pick(sc, 8, 20, 35)
	sc.note("mount %v", flags)
	sc.mount = h.NewMount(t, h.DirRemote(t), flags...)
	sc.twin = h.TempDir(t) + "/data"
	sc.inspector = startProcess(t, ":memory:", "nosync")
	sc.create()
	return sc
}

func (sc *scenario) create() {
	sql := fmt.Sprintf("pragma page_size = %d; pragma auto_vacuum = %s; pragma journal_mode = %s; "+
		"begin; create table t(id integer primary key, n, pad); %s; commit",
		sc.pageSize(), pick(sc, "none", "none", "full", "incremental"), sc.journalMode(), sc.insert(60))
	sc.note("%s", sql)
	state := runAndClose(sc.t, sc.twin, "nosync", sql)
	h.Equal(sc.t, "the first state", runAndClose(sc.t, sc.mount.File, "sync", sql), state)
	sc.history = newHistory(state)
	sc.sameIO = true
}

func (sc *scenario) run() {
	sc.counts.add("seeds")
	for range stepsPerSeed {
		sc.step()
	}
	sc.note("the end")
	for len(sc.outlived) > 0 {
		sc.useOutlivedConnection()
	}
	sc.resetTwin(sc.history.acknowledged)
	sc.push()
	sc.auditRemote()
}

func (sc *scenario) note(format string, args ...any) {
	sc.stepLog = append(sc.stepLog, fmt.Sprintf(format, args...))
}

// printSteps prints the last steps of a seed that has failed, or all the steps of a
// seed that GRAFT_SEED replays.
func (sc *scenario) printSteps(seed uint64) {
	stepLog := sc.stepLog
	if os.Getenv("GRAFT_SEED") == "" {
		if !sc.t.Failed() {
			return
		}
		stepLog = stepLog[max(0, len(stepLog)-60):]
	}
	sc.t.Logf("GRAFT_SEED=%d\n%s", seed, strings.Join(stepLog, "\n"))
}

func (sc *scenario) chance(percent int) bool { return sc.rand.IntN(100) < percent }

func pick[V any](sc *scenario, choices ...V) V { return choices[sc.rand.IntN(len(choices))] }

// step takes one random step, chosen by weight.
func (sc *scenario) step() {
	steps := []struct {
		weight int
		take   func()
	}{
		{30, sc.onIdle(sc.transaction)},
		{8, sc.onIdle(sc.begin)},
		{12, sc.advance},
		{5, sc.onIdle(sc.read)},
		{6, sc.onIdle(sc.configure)},
		{7, sc.onIdle(sc.walCheckpoint)},
		{3, sc.onIdle(sc.vacuum)},
		{2, sc.onIdle(sc.backUp)},
		{2, sc.onIdle(sc.restoreBackup)},
		{3, sc.openUnused},
		{4, sc.closeOne},
		{3, sc.killOne},
		{3, sc.endMount},
		{3, sc.useOutlivedConnection},
		{2, sc.push},
		{3, sc.pull},
		{1, sc.restoreCommit},
		{3, sc.takeSnapshot},
		{3, sc.putSnapshotBack},
		{1, sc.moveAwayAndBack},
		{2, sc.discardJournals},
	}
	total := 0
	for _, step := range steps {
		total += step.weight
	}
	drawn := sc.rand.IntN(total)
	for _, step := range steps {
		drawn -= step.weight
		if drawn < 0 {
			step.take()
			return
		}
	}
}
