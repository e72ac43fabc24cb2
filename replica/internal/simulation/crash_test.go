package simulation

import (
	"errors"
	"syscall"
	"testing"

	"graft"
	"graft/replica"
	"graft/replica/internal/simdisk"
)

// A scene is one operation, and what comes before it.
type scene struct {
	name    string
	setUp   func(c, other *client)
	operate func(*client)
}

func pages(first, count int64) zone { return zone{first * graft.PageSize, count * graft.PageSize} }

func (c *client) store(z zone) {
	c.writeAt(z)
	c.fsync()
}

func (c *client) publish(z zone) {
	c.store(z)
	c.push()
}

func ahead(c, _ *client) { c.store(pages(2, 3)) }

func behind(c, other *client) {
	c.readAll()
	other.publish(pages(6, 3))
}

func inConflict(c, other *client) {
	ahead(c, other)
	other.publish(pages(6, 3))
	c.push()
}

// cluttered leaves files to compact, to evict and to delete.
func cluttered(c, _ *client) {
	c.readAll()
	c.publish(pages(0, 16))
	c.store(pages(1, 17))
	c.store(pages(3, 16))
	c.reclaim()
	c.store(pages(4, 16))
	c.p.store.SetCacheSize(1)
}

var scenes = []scene{
	{"commit", ahead, func(c *client) {
		c.writeAt(zone{100, 18 * graft.PageSize})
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
	{"reclaim", cluttered, (*client).reclaim},
	{"hydrate", ahead, (*client).hydrate},
	{"remove", behind, (*client).leave},
}

// stage returns a client that is about to operate.
func (s scene) stage(w *world) *client {
	other := w.newClient(replica.Options{}, false)
	other.publish(pages(0, 20))
	c := w.newClient(replica.Options{FileSize: 32 << 10}, false)
	s.setUp(c, other)
	return c
}

// resume takes the operation up again, and sees it through to the remote.
func (s scene) resume(c *client) {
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
	c.settle()
	c.w.oracle.audit()
	c.w.checkHistory()
}

func (c *client) readOffline() {
	c.p.volume.SetRemote(nil)
	c.readAll()
	c.p.volume.SetRemote(c.p.wire)
}

// crashAt reports whether the operation had a step n, and its recovery a step m.
func (s scene) crashAt(t *testing.T, counts tally, how crash, n, m int) (crashed, again bool) {
	live(t, uint64(1000*n+m), counts, func(w *world) {
		c := s.stage(w)
		p := c.p
		p.arm(n, how)
		s.operate(c)
		crashed = p.dead.Load()
		p.die(how)
		recoveries := 0
		c.recoveryFuse = func() (int, crash) {
			if recoveries++; recoveries > 1 {
				return 0, kill
			}
			return m, crashes[(n+m)%len(crashes)]
		}
		s.resume(c)
		again = recoveries > 1
	})
	return crashed, again
}

// Each step meets a kill and a power cut, and then a second crash during the
// recovery: at one of its steps, or in the long run at each in turn.
func TestCrashAtEveryStep(t *testing.T) {
	counts := tally{}
	for _, s := range scenes {
		t.Run(s.name, func(t *testing.T) {
			for n, crashed := 1, true; crashed; n++ {
				for i, how := range crashes {
					if long {
						for m, again := 1, true; again; m++ {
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
	counts := tally{}
	for _, s := range scenes {
		t.Run(s.name, func(t *testing.T) {
			for n, struck := 1, true; struck; n++ {
				for i, fault := range []error{syscall.EIO, syscall.ENOSPC} {
					if long || i == n%2 {
						live(t, uint64(n), counts, func(w *world) { struck = s.failAt(s.stage(w), n, fault) })
					}
				}
			}
		})
	}
	t.Log("\n", counts)
}

func (s scene) failAt(c *client, n int, fault error) (struck bool) {
	p := c.p
	p.armFault(n, fault)
	s.operate(c)
	p.armFault(0, nil)
	struck = p.hurt.Load()
	if errors.Is(fault, syscall.ENOSPC) && p.struck != simdisk.Sync {
		p.hurt.Store(false)
	}
	if c.ready() {
		c.store(pages(10, 2))
		c.reclaim()
		c.store(pages(11, 2))
		c.p.die(crashes[1+n%3])
	}
	s.resume(c)
	return struck
}
