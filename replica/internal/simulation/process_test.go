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
	// chance is that of each unsynced part of the disk to survive a power cut.
	chance float64
}

var (
	kill    = crash{name: "process killed"}
	crashes = []crash{kill, {"power cut", true, 0}, {"power cut, torn", true, 0.5}, {"power cut, torn", true, 0.9}}
)

// A process is one life of a client's daemon. A crash copies the disk and cuts
// the network; the process runs on, to no effect, until its client notices.
type process struct {
	c    *client
	disk *simdisk.Disk
	node *node
	wire *wire

	store  *replica.Store
	volume *replica.Volume

	dead atomic.Bool
	// hurt says that the disk has returned an error.
	hurt atomic.Bool

	mu        sync.Mutex // guards the fields below
	fuse      int        // I/O steps until the crash, if above zero
	crash     crash
	faultFuse int // I/O on page files until the fault, if above zero
	fault     error
	struck    simdisk.Op // the I/O that met a fault: a sync, if any did
	remains   *simdisk.Disk
	// oldest is the first of the client's states that recovery may come to.
	oldest int
}

// arm makes the process crash before its nth I/O step from now.
func (p *process) arm(n int, how crash) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fuse, p.crash = n, how
}

// armFault makes the nth I/O on a log or cache file fail. Errors from the index
// end the process, which is a crash like any other.
func (p *process) armFault(n int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faultFuse, p.fault = n, err
}

// step counts a change to the disk or the object store.
func (p *process) step() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.fuse--; p.fuse != 0 || p.dead.Swap(true) {
		return
	}
	c, w := p.c, p.c.w
	w.count("fault: " + p.crash.name)
	w.logf("%s: %s", c.name, p.crash.name)
	if p.oldest = int(c.newest.Load()); p.crash.powerCut || p.struck == simdisk.Sync {
		p.oldest = int(c.durable.Load())
	}
	if p.crash.powerCut {
		p.remains = p.disk.AfterPowerCut(w.seed+uint64(c.newest.Load()), p.crash.chance)
	} else {
		p.remains = p.disk.AfterKill()
	}
	if !c.shares {
		p.node.dead.Store(true)
	}
}

func (p *process) die(how crash) {
	p.arm(1, how)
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
	if p.faultFuse--; p.faultFuse != 0 {
		return nil
	}
	p.hurt.Store(true)
	if p.struck != simdisk.Sync {
		p.struck = op
	}
	p.c.w.count("fault: disk " + string(op) + " failed")
	p.c.w.logf("%s: %s of %s: %v", p.c.name, op, path, p.fault)
	return p.fault
}

// connect gives the process a server, or another if that one has died.
func (p *process) connect() {
	c := p.c
	switch {
	case p.node == nil && !c.shares:
		p.node = c.w.newNode(c.name, p.step)
	case c.shares && (p.node == nil || p.node.dead.Load()):
		p.node = c.w.sharedNode()
	default:
		return
	}
	p.wire = &wire{Remote: p.node.server, w: c.w, dead: &p.dead}
	if p.volume != nil {
		p.volume.SetRemote(p.wire)
	}
}
