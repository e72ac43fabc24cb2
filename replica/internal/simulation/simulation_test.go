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

// Everyone works at the start of a shift, all at once, and then sleeps. Two
// shifts outlast the grace of a collection.
const (
	shifts = 8
	shift  = 40 * time.Minute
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
	// Clients with pages of their own in a file of fixed length can merge.
	apart := rng.IntN(2) == 0
	if apart {
		first := w.clients[0]
		first.writeAt(zones[1])
		first.commit()
		first.push()
		for i, c := range w.clients {
			c.pull()
			c.zones = nil
			for _, z := range zones[:2] {
				c.zones = append(c.zones, zone{z.offset + int64(i)*z.length/3, z.length / 3})
			}
		}
	}

	w.stormy.Store(true)
	w.faultRate.Store([]int64{30, 120, 350}[rng.IntN(3)])
	var actors sync.WaitGroup
	for _, c := range w.clients {
		actors.Go(func() { c.work(apart) })
	}
	for i := range rng.IntN(3) {
		k := &keeper{w: w, name: fmt.Sprint("keeper", i), rng: w.random(uint64(200 + i)), id: remote.NewClientID()}
		actors.Go(k.work)
	}
	actors.Wait()
	w.finish()
	if !w.t.Failed() {
		w.clients[0].loseRemote()
	}
}

func (w *world) awaitShift(n int) { time.Sleep(time.Until(w.start.Add(time.Duration(n) * shift))) }

func moment(rng *rand.Rand, longest time.Duration) time.Duration {
	return time.Duration(rng.Int64N(int64(longest)))
}

func (k *keeper) work() {
	for n := range shifts {
		k.w.awaitShift(n)
		for i := 0; i < 2 && !k.w.t.Failed(); i++ {
			time.Sleep(moment(k.rng, 2*time.Second))
			k.step()
		}
	}
}

func (c *client) work(apart bool) {
	truncates := 2
	if apart {
		truncates = 0
	}
	steps := []choice{
		{24, c.write}, {3, c.punch}, {truncates, c.truncate}, {6, c.read}, {4, c.readAll}, {3, c.look},
		{6, c.commit}, {10, c.fsync}, {3, c.prepare}, {1, c.rollback},
		{12, c.push}, {10, c.pull}, {14, c.resolve}, {6, c.reclaim}, {1, c.hydrate}, {1, c.verify},
		{2, c.sync}, {1, c.restart}, {2, c.leave}, {8, c.misfortune},
	}
	c.recoveryFuse = func() (int, crash) { return c.rng.IntN(150), crashes[c.rng.IntN(len(crashes))] }
	for n := 0; n < shifts && !c.w.t.Failed(); n++ {
		if c.rng.IntN(8) == 0 {
			n += 3
			c.w.count("sleeps through a grace")
		}
		c.w.awaitShift(n)
		// Left alone, clients would spend most of their time in conflict.
		var catchUp []func()
		if c.rng.IntN(2) == 0 {
			catchUp = []func(){c.commit, c.push, c.resolve, c.pull}
		}
		for i := range 20 {
			c.idle(func() { time.Sleep(moment(c.rng, 200*time.Millisecond)) })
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
			c.idle(func() { v.Sync(replica.SyncOptions{}) })
			c.p.wire.stall.Store(0)
		}
		if c.p.hurt.Load() && !c.w.t.Failed() {
			c.p.die(crashes[c.rng.IntN(len(crashes))])
		}
	}
	c.recoveryFuse = nil
	c.p.arm(0, kill)
	c.p.armFault(0, nil)
	c.w.awaitShift(shifts + 4)
}

func (c *client) sync() {
	v, options := c.p.volume, replica.SyncOptions{Push: c.rng.IntN(4) > 0, Pull: c.rng.IntN(4) > 0, PushInterval: 300 * time.Millisecond, Poll: 500 * time.Millisecond}
	c.logf("sync %+v", options)
	c.idle(func() { v.Sync(options) })
}

// misfortune sets up a fault, most often one that strikes in a later step.
func (c *client) misfortune() {
	p, w, rng := c.p, c.w, c.rng
	how := crashes[rng.IntN(len(crashes))]
	choose(rng, []choice{
		{8, func() { p.arm(1+rng.IntN(1+rng.IntN(40)), how) }},
		{2, func() { p.die(how) }},
		{3, func() { p.armFault(1+rng.IntN(10), []error{syscall.EIO, syscall.ENOSPC}[rng.IntN(2)]) }},
		{1, func() {
			w.count("fault: outage")
			p.node.awayUntil.Store(time.Now().Add(moment(rng, []time.Duration{time.Second, time.Minute}[rng.IntN(2)])).UnixNano())
		}},
		{1, func() {
			w.count("fault: server killed")
			w.sharedNode().dead.Store(true)
		}},
		{1, func() {
			c.idle(func() { p.volume.Sync(replica.SyncOptions{}) })
			c.commit()
			p.wire.stall.Store(int64(shift) * (1 + rng.Int64N(3)))
			c.push()
			p.wire.stall.Store(0)
		}},
	})
}
