package simulation

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"reflect"
	"runtime/debug"
	"strings"
	"testing"

	"graft/fusefs/internal/tracker"
)

// A world is one machine with one volume, and all that a seed decides.
type world struct {
	t      *testing.T
	seed   uint64
	counts tally
	// rand draws what programs do, and luck what befalls them meanwhile. So a
	// step can be repeated under other faults.
	rand, luck *rand.Rand
	lines      []string

	conditions

	volume *volume
	// replicated is the last commit that a program has waited for the remote to have.
	replicated []byte
	disk       *disk
	folder     *folder
	locks      lockTable
	processes  []*process
	lastCloser tracker.Closer
	// unreleased are the files of dead processes that the mount still takes for open.
	unreleased []*descriptor
	plan       plan
	// interrupted is the process in whose step another one is acting.
	interrupted *process

	auditor   *auditor
	history   history
	audited   auditKey
	snapshots []plainFiles
	// pulled says that the latest pull has changed the volume.
	pulled bool
	// endsInGrowth says that an unsynced checkpoint has ended by rounding the
	// length up. To one who sees no WAL, that is how the next one begins.
	endsInGrowth bool
	// exempt says that the volume's commits may be anything.
	exempt bool
	// awaitsRecovery says that an operator has put in a journal or a WAL, and no
	// connection has read the database since.
	awaitsRecovery bool
}

func newWorld(t *testing.T, seed uint64, counts tally) *world {
	w := &world{t: t, seed: seed, counts: counts, locks: lockTable{}}
	w.rand = rand.New(rand.NewPCG(seed, 1))
	w.luck = rand.New(rand.NewPCG(seed, 2))
	return w
}

// start mounts an empty volume. The -shm file will lie in that folder.
func (w *world) start(dir string) {
	w.logf("%+v", w.conditions)
	w.volume = &volume{step: w.daemonStep, log: []version{{}}}
	w.disk = &disk{w: w, indexPath: filepath.Join(dir, indexName)}
	w.disk.unlink(tracker.Index)
	w.disk.remember()
	w.folder = &folder{w: w, twin: plainFiles{databaseName: {}}, indexPath: w.disk.indexPath}
	if w.outside {
		w.folder.indexPath += "-outside"
	}
	var err error
	w.auditor, err = newAuditor()
	w.must(err)
	w.history.byPrint = map[fingerprint]*state{}
	w.history.startAt(w.stateOf(nil))
	w.folder.mount = w.newMount(false)
}

func (w *world) close() {
	for len(w.processes) > 0 {
		p := w.processes[0]
		p.dead = true
		p.bury()
	}
	_ = w.auditor.conn.Close() // it has written nothing that lasts
}

func (w *world) chance(oneIn int) bool { return w.rand.IntN(oneIn) == 0 }

func pick[T any](w *world, choices ...T) T { return choices[w.rand.IntN(len(choices))] }

func shuffle[T any](r *rand.Rand, list []T) { r.Shuffle(len(list), reflect.Swapper(list)) }

func (w *world) count(name string) { w.counts[name]++ }

func (w *world) logf(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	if replaying {
		fmt.Println(line)
	}
	w.lines = append(w.lines, line)
}

// A failure ends a run, from however deep in SQLite.
type failure string

func (w *world) failf(format string, args ...any) { panic(failure(fmt.Sprintf(format, args...))) }

func (w *world) must(err error) {
	if err != nil {
		w.failf("%v", err)
	}
}

func (w *world) report(cause any) {
	if _, ok := cause.(failure); !ok {
		cause = fmt.Sprintf("%v\n%s", cause, debug.Stack())
	}
	const shown = 15
	w.t.Errorf("GRAFT_SEED=%d: %v\nafter %d kills in all, and these steps:\n%s",
		w.seed, cause, w.counts.kills(), strings.Join(w.lines[max(0, len(w.lines)-shown):], "\n"))
}
