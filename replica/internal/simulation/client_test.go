package simulation

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"graft"
	"graft/remote"
	"graft/replica"
	"graft/replica/internal/simdisk"
)

const dataDir = "/home/data"

// A client is a machine with one volume, a program that uses it, and the model
// of what that program may see.
type client struct {
	w       *world
	name    string
	rng     *rand.Rand
	options replica.Options
	shares  bool   // uses the shared server, not its own
	zones   []zone // where it writes
	// recoveryFuse, if not nil, says when and how the next recovery crashes.
	recoveryFuse func() (int, crash)

	// baton guards the fields below. The program holds it save while it waits,
	// and a pull applies only with it.
	baton baton
	p     *process
	// states are all that the volume has shown since it was last recovered.
	states []state
	open   content
	views  []view
	serial int

	// Indexes of states: the last that a sync acknowledged, and the last of all.
	durable, newest atomic.Int64
}

// A state is a local commit.
type state struct {
	volume graft.VolumeID
	lsn    replica.LSN
	// pulled is the last remote commit that was taken in.
	pulled  graft.LSN
	note    string
	content content
}

type view struct {
	*replica.View
	content content
}

// newClient returns a client on the main volume, with its baton taken.
func (w *world) newClient(options replica.Options, shares bool) *client {
	n := len(w.clients)
	c := &client{w: w, name: fmt.Sprint("client", n), rng: w.random(uint64(n)), options: options, shares: shares, zones: zones, baton: newBaton()}
	w.clients = append(w.clients, c)
	c.options.Dir, c.options.Manual = dataDir, true
	c.baton.take()
	c.boot(simdisk.New(), 0)
	c.join(w.main)
	return c
}

func (c *client) state() state { return c.states[len(c.states)-1] }

func (c *client) enter(s state) {
	c.states = append(c.states, s)
	c.newest.Store(int64(len(c.states) - 1))
}

// begin makes s the only state, and a durable one.
func (c *client) begin(s state) {
	c.states, c.open = nil, s.content
	c.enter(s)
	c.durable.Store(0)
	c.w.oracle.offer(c.p.store.Client(), s.content)
}

func (c *client) logf(format string, args ...any) { c.w.logf(c.name+": "+format, args...) }

func (c *client) failf(format string, args ...any) { c.w.failf(c.name+": "+format, args...) }

// idle runs a wait during which pulls may apply.
func (c *client) idle(wait func()) {
	c.baton.give()
	defer c.baton.take()
	wait()
}

// ok reports whether a step worked. It may fail only for a reason: one of the
// expected errors, or a fault that was injected.
func (c *client) ok(what string, err error, expected ...error) bool {
	if err == nil {
		c.logf("%s", what)
		return true
	}
	c.logf("%s: %v", what, err)
	if c.w.stormy.Load() {
		expected = append(expected, graft.ErrUnavailable)
	}
	switch {
	case c.p.dead.Load(), c.p.hurt.Load():
	case slices.ContainsFunc(expected, func(kind error) bool { return errors.Is(err, kind) }):
	case errors.Is(err, graft.ErrGone) && c.p.volume != nil && c.w.oracle.mayBeGone(c.p.volume.ID(), c.p.volume.Status().RemoteLSN):
		c.w.count("pages gone below a floor")
	default:
		c.failf("%s: %v", what, err)
	}
	return false
}

// shut ends the process as a signal would, and returns what closing it said.
func (c *client) shut() (err error) {
	if store := c.p.store; store != nil {
		c.views = nil
		c.idle(func() { err = store.Close() })
	}
	return err
}

// restart stops the daemon if it still runs, and starts it again.
func (c *client) restart() {
	p := c.p
	if c.ok("stop", c.shut()) && !p.hurt.Load() && !p.dead.Load() {
		c.durable.Store(c.newest.Load())
	}
	p.die(crash{name: "power cut after a stop", powerCut: true})
	c.boot(p.remains, p.oldest)
}

// boot starts the daemon until it stays up. Its volume must be at one of the
// states from oldest on.
func (c *client) boot(disk *simdisk.Disk, oldest int) {
	for {
		p := &process{c: c, disk: disk}
		c.p = p
		p.connect()
		if c.recoveryFuse != nil {
			p.arm(c.recoveryFuse())
		}
		disk.SetHook(p.beforeIO)
		c.options.FS = disk
		var err error
		if p.store, err = replica.Open(c.options); !c.w.must(c.name+": recovery", err) {
			return
		}
		time.Sleep(time.Microsecond) // until the index has done its tidying
		p.arm(0, kill)
		if !p.dead.Load() {
			c.recovered(oldest)
			return
		}
		c.w.count("crashes during recovery")
		_ = c.shut()
		disk, oldest = p.remains, min(oldest, p.oldest)
	}
}

func (c *client) recovered(oldest int) {
	volumes := c.p.store.Volumes()
	if len(volumes) == 0 {
		if len(c.states) > 0 {
			c.failf("the volume is gone")
		}
		return
	}
	v := volumes[0]
	if !c.w.must(c.name+": recovery", v.Err()) {
		return
	}
	status, note := v.Status(), string(v.Note())
	c.logf("recovered at %d on %d", status.LocalLSN, status.RemoteLSN)
	if len(c.states) == 0 { // it crashed as it joined or left
		c.attach(v)
		c.begin(state{v.ID(), status.LocalLSN, status.RemoteLSN, note, c.w.oracle.at(v.ID(), status.RemoteLSN)})
		return
	}
	for _, s := range slices.Backward(c.states[oldest:]) {
		if s.volume == v.ID() && s.lsn == status.LocalLSN && s.pulled <= status.RemoteLSN && s.note == note {
			c.attach(v)
			c.begin(s)
			return
		}
	}
	c.failf("recovered local commit %d on remote commit %d, but commit %d on %d was acknowledged",
		status.LocalLSN, status.RemoteLSN, c.states[oldest].lsn, c.states[oldest].pulled)
}

func (c *client) attach(v *replica.Volume) {
	c.p.volume = v
	v.SetRemote(c.p.wire)
	v.SetHost(host{c, c.p})
}

// join adds a volume to a client that has none.
func (c *client) join(volume remote.Volume) {
	v, err := c.p.store.Add(c.w.ctx, replica.Spec{Volume: volume, Remote: c.p.wire})
	if c.ok("join", err) && !c.p.dead.Load() {
		c.attach(v)
		lsn := v.Status().RemoteLSN
		c.begin(state{volume: volume.ID, pulled: lsn, content: c.w.oracle.at(volume.ID, lsn)})
	}
}

// leave forgets the volume, if the remote has all of it.
func (c *client) leave() {
	v := c.p.volume
	if v.Status().UnpushedCommits > 0 || c.p.dead.Load() || c.p.hurt.Load() {
		return
	}
	c.persist()
	if c.p.dead.Load() || c.p.hurt.Load() {
		return
	}
	c.p.volume, c.states, c.views = nil, nil, nil
	if !c.ok("leave", c.p.store.Remove(v)) {
		c.w.must("the second try to leave", c.p.store.Remove(v))
	}
}

// ready mends what a fault broke, and reports whether the volume can be used.
func (c *client) ready() bool {
	if p := c.p; p.dead.Load() {
		_ = c.shut()
		c.boot(p.remains, p.oldest)
	}
	if c.w.t.Failed() {
		return false
	}
	c.p.connect()
	if c.p.volume == nil {
		c.join(c.w.main)
	}
	return c.p.volume != nil
}
