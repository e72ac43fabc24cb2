package simulation

import (
	"strings"
	"sync"
	"sync/atomic"

	"graft/replica"
	"graft/replica/internal/simdisk"
)

// A crash is a way for a process to end.
type crash struct {
	name     string
	powerCut bool
	// chance is the probability that an unsynced part of the disk survives a power cut.
	chance float64
}

var (
	kill    = crash{name: "process killed"}
	crashes = []crash{kill, {"power cut", true, 0}, {"power cut, torn", true, 0.5}, {"power cut, torn", true, 0.9}}
)

// A process is one run of a client's daemon. A crash copies the disk and cuts the
// network. The process keeps running, with no effect, until its client notices.
type process struct {
	c          *client
	disk       *simdisk.Disk
	node       *node
	connection *connection

	store  *replica.Store
	volume *replica.Volume

	dead atomic.Bool
	// diskFailed says that the disk has returned an error.
	diskFailed atomic.Bool

	mu             sync.Mutex // guards the fields below
	stepsToCrash   int        // I/O steps until the crash, if above zero
	crash          crash
	stepsToFault   int // I/O on page files until the fault, if above zero
	fault          error
	failedOp       simdisk.Op // the kind of I/O that failed; Sync if any sync did
	diskAfterCrash *simdisk.Disk
	// oldest is the index of the client's oldest state that recovery may return to.
	oldest int
}

// crashAfter makes the process crash before its nth I/O step from now.
func (p *process) crashAfter(n int, how crash) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stepsToCrash = n
	p.crash = how
}

// failAfter makes the nth I/O on a log or cache file fail. Errors from the index
// end the process, which is a crash like any other.
func (p *process) failAfter(n int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stepsToFault = n
	p.fault = err
}

// step counts a change to the disk or the object store.
func (p *process) step() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stepsToCrash--
	if p.stepsToCrash != 0 || p.dead.Swap(true) {
		return
	}
	c := p.c
	w := p.c.w
	w.count("fault: " + p.crash.name)
	w.logf("%s: %s", c.name, p.crash.name)
	p.oldest = int(c.newest.Load())
	if p.crash.powerCut || p.failedOp == simdisk.Sync {
		p.oldest = int(c.durable.Load())
	}
	if p.crash.powerCut {
		p.diskAfterCrash = p.disk.AfterPowerCut(w.seed+uint64(c.newest.Load()), p.crash.chance)
	} else {
		p.diskAfterCrash = p.disk.AfterKill()
	}
	if !c.usesSharedServer {
		p.node.dead.Store(true)
	}
}

func (p *process) crashNow(how crash) {
	p.crashAfter(1, how)
	p.step()
}

func (p *process) beforeIO(op simdisk.Op, path string) error {
	if op != simdisk.Read {
		p.step()
	}
	if !strings.Contains(path, "/volumes/") || p.dead.Load() {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stepsToFault--
	if p.stepsToFault != 0 {
		return nil
	}
	p.diskFailed.Store(true)
	if p.failedOp != simdisk.Sync {
		p.failedOp = op
	}
	p.c.w.count("fault: disk " + string(op) + " failed")
	p.c.w.logf("%s: %s of %s: %v", p.c.name, op, path, p.fault)
	return p.fault
}

// connect gives the process a server, or a new one if its server has died.
func (p *process) connect() {
	c := p.c
	switch {
	case p.node == nil && !c.usesSharedServer:
		p.node = c.w.newNode(c.name, p.step)
	case c.usesSharedServer && (p.node == nil || p.node.dead.Load()):
		p.node = c.w.sharedNode()
	default:
		return
	}
	p.connection = &connection{Remote: p.node.server, w: c.w, dead: &p.dead}
	if p.volume != nil {
		p.volume.SetRemote(p.connection)
	}
}
