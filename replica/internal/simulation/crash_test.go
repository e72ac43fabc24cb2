package simulation

import (
	"errors"
	"syscall"
	"testing"

	"graft"
	"graft/replica"
	"graft/replica/internal/simdisk"
)

// A scenario is one operation, and the steps that prepare for it.
type scenario struct {
	name    string
	setUp   func(c, other *client)
	operate func(*client)
}

func pages(first, count int64) region { return region{first * graft.PageSize, count * graft.PageSize} }

func (c *client) writeAndFsync(z region) {
	c.writeAt(z)
	c.fsync()
}

func (c *client) writeAndPush(z region) {
	c.writeAndFsync(z)
	c.push()
}

func ahead(c, _ *client) { c.writeAndFsync(pages(2, 3)) }

func behind(c, other *client) {
	c.readAll()
	other.writeAndPush(pages(6, 3))
}

func inConflict(c, other *client) {
	ahead(c, other)
	other.writeAndPush(pages(6, 3))
	c.push()
}

// withReclaimableFiles creates files to compact, to evict and to delete.
func withReclaimableFiles(c, _ *client) {
	c.readAll()
	c.writeAndPush(pages(0, 16))
	c.writeAndFsync(pages(1, 17))
	c.writeAndFsync(pages(3, 16))
	c.reclaim()
	c.writeAndFsync(pages(4, 16))
	c.p.store.SetCacheSize(1)
}

var scenarios = []scenario{
	{"commit", ahead, func(c *client) {
		c.writeAt(region{100, 18 * graft.PageSize})
		c.fsync()
	}},
	{"prepare", ahead, func(c *client) {
		c.writeAt(pages(3, 2))
		c.prepare()
		c.persist()
	}},
	{"push", func(c, _ *client) {
		c.writeAt(pages(2, 3))
		c.commit()
	}, (*client).push},
	{"pull", behind, func(c *client) {
		c.pull()
		c.reclaim()
	}},
	{"fork", inConflict, (*client).resolveByFork},
	{"reset", inConflict, (*client).resolveByReset},
	{"merge", inConflict, (*client).resolveByMerge},
	{"reclaim", withReclaimableFiles, (*client).reclaim},
	{"hydrate", ahead, (*client).hydrate},
	{"remove", behind, (*client).removeVolume},
}

// prepareClient returns a client that is ready for the operation.
func (s scenario) prepareClient(w *world) *client {
	other := w.newClient(replica.Options{}, false)
	other.writeAndPush(pages(0, 20))
	c := w.newClient(replica.Options{FileSize: 32 << 10}, false)
	s.setUp(c, other)
	return c
}

// resume repeats the operation, syncs with the remote, and checks the result.
func (s scenario) resume(c *client) {
	if !c.ready() {
		return
	}
	c.check()
	status := c.p.volume.Status()
	if status.Hydrated {
		c.readOffline()
	}
	c.readAll()
	if resolve := s.name == "fork" || s.name == "reset" || s.name == "merge"; !resolve || status.State == replica.Conflict {
		s.operate(c)
	}
	c.syncWithRemote()
	c.w.oracle.audit()
	c.w.checkHistory()
}

func (c *client) readOffline() {
	c.p.volume.SetRemote(nil)
	c.readAll()
	c.p.volume.SetRemote(c.p.connection)
}

// crashAt crashes at I/O step n of the operation, and again at step m of the
// recovery. It reports whether each of them had that many steps.
func (s scenario) crashAt(t *testing.T, counts eventCounts, how crash, n, m int) (crashed, again bool) {
	runInWorld(t, uint64(1000*n+m), counts, func(w *world) {
		c := s.prepareClient(w)
		p := c.p
		p.crashAfter(n, how)
		s.operate(c)
		crashed = p.dead.Load()
		p.crashNow(how)
		recoveries := 0
		c.recoveryCrash = func() (int, crash) {
			recoveries++
			if recoveries > 1 {
				return 0, kill
			}
			return m, crashes[(n+m)%len(crashes)]
		}
		s.resume(c)
		again = recoveries > 1
	})
	return crashed, again
}

// The test kills the process and cuts the power at each I/O step, and then crashes
// again at one step of the recovery. With GRAFT_LONG it tries every such step.
func TestCrashAtEveryStep(t *testing.T) {
	counts := eventCounts{}
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			crashed := true
			for n := 1; crashed; n++ {
				for i, how := range crashes {
					if long {
						again := true
						for m := 1; again; m++ {
							crashed, again = s.crashAt(t, counts, how, n, m)
						}
					} else if how == kill || i == 1+n%3 {
						crashed, _ = s.crashAt(t, counts, how, n, 1+counts["runs"]*7%60)
					}
				}
				if n == 1 && !crashed {
					t.Error("the operation does no I/O")
				}
			}
		})
	}
	t.Log("\n", counts)
}

// An I/O error may fail the operation, but what is acknowledged afterwards must
// survive a power cut. A full disk needs no restart, unless it failed a sync.
func TestDiskErrorAtEveryStep(t *testing.T) {
	counts := eventCounts{}
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			failed := true
			for n := 1; failed; n++ {
				for i, fault := range []error{syscall.EIO, syscall.ENOSPC} {
					if long || i == n%2 {
						runInWorld(t, uint64(n), counts, func(w *world) { failed = s.failAt(s.prepareClient(w), n, fault) })
					}
				}
			}
		})
	}
	t.Log("\n", counts)
}

func (s scenario) failAt(c *client, n int, fault error) (failed bool) {
	p := c.p
	p.failAfter(n, fault)
	s.operate(c)
	p.failAfter(0, nil)
	failed = p.diskFailed.Load()
	if errors.Is(fault, syscall.ENOSPC) && p.failedOp != simdisk.Sync {
		p.diskFailed.Store(false)
	}
	if c.ready() {
		c.writeAndFsync(pages(10, 2))
		c.reclaim()
		c.writeAndFsync(pages(11, 2))
		c.p.crashNow(crashes[1+n%3])
	}
	s.resume(c)
	return failed
}
