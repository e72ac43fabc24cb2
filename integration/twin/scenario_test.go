package twin

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// A world is one seed's mount, its twin of plain files, and all that uses them.
type world struct {
	t      *testing.T
	rand   *rand.Rand
	counts *tally
	story  []string

	mount     *h.Mount
	peer      *h.Mount // another client; nil until it is needed
	twin      string   // the plain database
	inspector process  // opens copies and exports
	wal       bool     // connections mostly ask for a WAL
	danger    int      // the percentage of commands that get a strike

	connections []*connection
	outlived    []*connection // of mounts that have ended
	opened      int
	history     history
	snapshots   []snapshot
	backups     []backup
	marks       []int64 // the remote commit after each push
	asides      int     // how many WALs the status has told of as moved aside

	// inStep holds while both sides have made the same I/O on the same files.
	inStep bool
	// loose is set by writes with neither a journal file nor a sync, which only a close publishes.
	loose bool
	// blank is set by a commit with frames that have no checksum, which SQLite's own recovery drops.
	blank bool
	// copiedIn holds from the copying in of a journal until SQLite has surely opened it.
	copiedIn bool
}

func newWorld(t *testing.T, seed uint64, counts *tally) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(seed, 0)), counts: counts}
	t.Cleanup(func() { w.tell(seed) })
	flags := pick(w, []string{"--sync", "off"}, []string{"--poll", "20ms", "--push-interval", "20ms"})
	if seed%2 == 0 {
		flags = append(flags, "--no-passthrough")
	}
	w.wal = seed/2%2 == 0
	w.danger = pick(w, 8, 20, 35)
	w.note("mount %v", flags)
	w.mount = h.NewMount(t, h.DirRemote(t), flags...)
	w.twin = h.TempDir(t) + "/data"
	w.inspector = startProcess(t, ":memory:", "nosync")
	w.create()
	return w
}

func (w *world) create() {
	sql := fmt.Sprintf("pragma page_size = %d; pragma auto_vacuum = %s; pragma journal_mode = %s; "+
		"begin; create table t(id integer primary key, n, pad); %s; commit",
		w.pageSize(), pick(w, "none", "none", "full", "incremental"), w.journalMode(), w.insert(60))
	w.note("%s", sql)
	state := visit(w.t, w.twin, "nosync", sql)
	h.Equal(w.t, "the first state", visit(w.t, w.mount.File, "sync", sql), state)
	w.history = newHistory(state)
	w.inStep = true
}

func (w *world) run() {
	w.counts.add("seeds")
	for range stepsPerSeed {
		w.step()
	}
	w.note("the end")
	for len(w.outlived) > 0 {
		w.haunt()
	}
	w.converge(w.history.acknowledged)
	w.push()
	w.auditRemote()
}

func (w *world) note(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf(format, args...))
}

// tell prints the last steps of a seed that failed, and all of one that is replayed.
func (w *world) tell(seed uint64) {
	story := w.story
	if os.Getenv("GRAFT_SEED") == "" {
		if !w.t.Failed() {
			return
		}
		story = story[max(0, len(story)-60):]
	}
	w.t.Logf("GRAFT_SEED=%d\n%s", seed, strings.Join(story, "\n"))
}

func (w *world) chance(percent int) bool { return w.rand.IntN(100) < percent }

func pick[V any](w *world, choices ...V) V { return choices[w.rand.IntN(len(choices))] }

// step takes one of the steps, each as often as its weight says.
func (w *world) step() {
	steps := []struct {
		weight int
		take   func()
	}{
		{30, w.onIdle(w.transaction)},
		{8, w.onIdle(w.begin)},
		{12, w.advance},
		{5, w.onIdle(w.read)},
		{6, w.onIdle(w.configure)},
		{7, w.onIdle(w.checkpoint)},
		{3, w.onIdle(w.vacuum)},
		{2, w.onIdle(w.backUp)},
		{2, w.onIdle(w.restoreBackup)},
		{3, w.openUnused},
		{4, w.closeOne},
		{3, w.killOne},
		{3, w.endMount},
		{3, w.haunt},
		{2, w.push},
		{3, w.pull},
		{1, w.restoreCommit},
		{3, w.takeSnapshot},
		{3, w.putSnapshotBack},
		{1, w.moveAwayAndBack},
		{2, w.discardJournals},
	}
	total := 0
	for _, step := range steps {
		total += step.weight
	}
	drawn := w.rand.IntN(total)
	for _, step := range steps {
		drawn -= step.weight
		if drawn < 0 {
			step.take()
			return
		}
	}
}
