package simulation

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"graft/remote"
	"graft/replica"
)

// All actors work concurrently at the start of each round, and then sleep. Two
// rounds are longer than the grace period of garbage collection.
const (
	rounds      = 8
	roundLength = 40 * time.Minute
)

func TestSimulation(t *testing.T) {
	counts := eachSeed(t, 12, simulate)
	if counts["runs"] < 12 {
		return
	}
	for _, event := range []string{
		"remote commits", "pulls", "resolves by fork", "resolves by reset", "resolves by merge", "collections that deleted",
		"crashes during recovery", "fault: power cut, torn", "fault: request reply lost", "fault: disk write failed",
		"remotes that lost a volume",
	} {
		if counts[event] == 0 {
			t.Errorf("the simulation has had no %s", event)
		}
	}
}

func simulate(w *world) {
	rng := w.random(100)
	for range 2 + rng.IntN(2) {
		w.newClient(smallOptions(rng), rng.IntN(2) == 0)
	}
	// Merges succeed only if the length is fixed and each client writes its own pages.
	disjoint := rng.IntN(2) == 0
	if disjoint {
		first := w.clients[0]
		first.writeAt(regions[1])
		first.commit()
		first.push()
		for i, c := range w.clients {
			c.pull()
			c.regions = nil
			for _, z := range regions[:2] {
				c.regions = append(c.regions, region{z.offset + int64(i)*z.length/3, z.length / 3})
			}
		}
	}

	w.remoteFaults.Store(true)
	w.faultRate.Store([]int64{30, 120, 350}[rng.IntN(3)])
	var actors sync.WaitGroup
	for _, c := range w.clients {
		actors.Go(func() { c.work(disjoint) })
	}
	for i := range rng.IntN(3) {
		a := &admin{w: w, name: fmt.Sprint("admin", i), rng: w.random(uint64(200 + i)), id: remote.NewClientID()}
		actors.Go(a.work)
	}
	actors.Wait()
	w.finish()
	if !w.t.Failed() {
		w.clients[0].loseRemote()
	}
}

func (w *world) awaitRound(n int) {
	time.Sleep(time.Until(w.start.Add(time.Duration(n) * roundLength)))
}

func randomDuration(rng *rand.Rand, longest time.Duration) time.Duration {
	return time.Duration(rng.Int64N(int64(longest)))
}

func (a *admin) work() {
	for n := range rounds {
		a.w.awaitRound(n)
		for i := 0; i < 2 && !a.w.t.Failed(); i++ {
			time.Sleep(randomDuration(a.rng, 2*time.Second))
			a.step()
		}
	}
}

func (c *client) work(disjoint bool) {
	truncates := 2
	if disjoint {
		truncates = 0
	}
	steps := []choice{
		{24, c.write}, {3, c.punch}, {truncates, c.truncate}, {6, c.read}, {4, c.readAll}, {3, c.useView},
		{6, c.commit}, {10, c.fsync}, {3, c.prepare}, {1, c.rollback},
		{12, c.push}, {10, c.pull}, {14, c.resolve}, {6, c.reclaim}, {1, c.hydrate}, {1, c.verify},
		{2, c.sync}, {1, c.restart}, {2, c.removeVolume}, {8, c.injectFault},
	}
	c.recoveryCrash = func() (int, crash) { return c.rng.IntN(150), crashes[c.rng.IntN(len(crashes))] }
	for n := 0; n < rounds && !c.w.t.Failed(); n++ {
		if c.rng.IntN(8) == 0 {
			n += 3
			c.w.count("sleeps through a grace period")
		}
		c.w.awaitRound(n)
		// With random steps alone, clients would spend most of their time in conflict.
		var catchUp []func()
		if c.rng.IntN(2) == 0 {
			catchUp = []func(){c.commit, c.push, c.resolve, c.pull}
		}
		for i := range 20 {
			c.unlocked(func() { time.Sleep(randomDuration(c.rng, 200*time.Millisecond)) })
			switch {
			case !c.ready():
				continue
			case i < len(catchUp):
				catchUp[i]()
			default:
				choose(c.rng, steps)
			}
			c.check()
		}
		if v := c.p.volume; v != nil {
			c.unlocked(func() { v.SetSyncOptions(replica.SyncOptions{}) })
			c.p.connection.stall.Store(0)
		}
		if c.p.diskFailed.Load() && !c.w.t.Failed() {
			c.p.crashNow(crashes[c.rng.IntN(len(crashes))])
		}
	}
	c.recoveryCrash = nil
	c.p.crashAfter(0, kill)
	c.p.failAfter(0, nil)
	c.w.awaitRound(rounds + 4)
}

func (c *client) sync() {
	v := c.p.volume
	options := replica.SyncOptions{Push: c.rng.IntN(4) > 0, Pull: c.rng.IntN(4) > 0, PushInterval: 300 * time.Millisecond, Poll: 500 * time.Millisecond}
	c.logf("sync %+v", options)
	c.unlocked(func() { v.SetSyncOptions(options) })
}

// injectFault sets up a fault. Most faults happen during a later step.
func (c *client) injectFault() {
	p := c.p
	w := c.w
	rng := c.rng
	how := crashes[rng.IntN(len(crashes))]
	choose(rng, []choice{
		{8, func() { p.crashAfter(1+rng.IntN(1+rng.IntN(40)), how) }},
		{2, func() { p.crashNow(how) }},
		{3, func() { p.failAfter(1+rng.IntN(10), []error{syscall.EIO, syscall.ENOSPC}[rng.IntN(2)]) }},
		{1, func() {
			w.count("fault: outage")
			p.node.offlineUntil.Store(time.Now().Add(randomDuration(rng, []time.Duration{time.Second, time.Minute}[rng.IntN(2)])).UnixNano())
		}},
		{1, func() {
			w.count("fault: server killed")
			w.sharedNode().dead.Store(true)
		}},
		{1, func() {
			c.unlocked(func() { p.volume.SetSyncOptions(replica.SyncOptions{}) })
			c.commit()
			p.connection.stall.Store(int64(roundLength) * (1 + rng.Int64N(3)))
			c.push()
			p.connection.stall.Store(0)
		}},
	})
}
