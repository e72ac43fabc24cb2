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

// A world is one simulated machine with one volume. Its seed determines everything that
// happens.
type world struct {
	t      *testing.T
	seed   uint64
	counts counters
	// rand chooses what programs do, and faultRand what happens around them. They are
	// separate so that the same work can be repeated with different faults.
	rand, faultRand *rand.Rand
	lines           []string

	conditions

	volume *volume
	// replicated is the content of the last commit for which a program waited for the
	// remote.
	replicated    []byte
	disk          *disk
	folder        *folder
	locks         lockTable
	processes     []*process
	lastLockOwner tracker.LockOwner
	// unreleased are the files of dead processes whose release has not reached the mount
	// yet.
	unreleased []*descriptor
	plan       plan
	// interrupted is the process in the middle of whose action another process is acting.
	interrupted *process

	auditor   *auditor
	history   history
	audited   auditKey
	snapshots []plainFiles
	// pulled is true if the latest pull has changed the volume.
	pulled bool
	// endsInGrowth is true if an unsynced WAL checkpoint has ended by rounding the length
	// up. A tracker that cannot see the WAL cannot tell this from the start of the next
	// WAL checkpoint.
	endsInGrowth bool
	// anyCommitAllowed turns off the checks of the volume's commits.
	anyCommitAllowed bool
	// awaitsRecovery is true if an operator has copied in a journal or a WAL, and no
	// connection has read the database since.
	awaitsRecovery bool
}

func newWorld(t *testing.T, seed uint64, counts counters) *world {
	w := &world{t: t, seed: seed, counts: counts, locks: lockTable{}}
	w.rand = rand.New(rand.NewPCG(seed, 1))
	w.faultRand = rand.New(rand.NewPCG(seed, 2))
	return w
}

// start mounts an empty volume. The -shm file will be created in dir.
func (w *world) start(dir string) {
	w.logf("%+v", w.conditions)
	w.volume = &volume{step: w.daemonStep, log: []version{{}}}
	w.disk = &disk{w: w, indexPath: filepath.Join(dir, indexName)}
	w.disk.unlink(tracker.WALIndex)
	w.disk.saveForPowerCut()
	w.folder = &folder{w: w, twin: plainFiles{databaseName: {}}, indexPath: w.disk.indexPath}
	if w.journalsOutside {
		w.folder.indexPath += "-outside"
	}
	var err error
	w.auditor, err = newAuditor()
	w.must(err)
	w.history.byHash = map[fingerprint]*state{}
	w.history.startAt(w.stateOf(nil))
	w.folder.mount = w.newMount(false)
}

func (w *world) close() {
	for len(w.processes) > 0 {
		p := w.processes[0]
		p.dead = true
		p.freeConnection()
	}
	_ = w.auditor.conn.Close() // its files are in memory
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

// A failure is the panic that ends a run. It unwinds through SQLite's stack too.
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
	const lastSteps = 15
	w.t.Errorf("GRAFT_SEED=%d: %v\nafter %d kills in all, and these steps:\n%s",
		w.seed, cause, w.counts.kills(), strings.Join(w.lines[max(0, len(w.lines)-lastSteps):], "\n"))
}
