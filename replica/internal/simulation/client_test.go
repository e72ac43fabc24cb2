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
	w                *world
	name             string
	rng              *rand.Rand
	options          replica.Options
	usesSharedServer bool     // uses the shared server instead of its own
	regions          []region // where it writes
	// recoveryCrash, if not nil, says at which I/O step and how the next recovery crashes.
	recoveryCrash func() (int, crash)

	// mu guards the fields below. The program holds it except while it waits, and
	// the host needs it to apply a pull.
	mu simMutex
	p  *process
	// states are the commits that the volume has shown since it was last recovered.
	states []state
	open   content
	views  []view
	serial int

	// Indexes into states: the last commit that a sync acknowledged, and the newest.
	durable, newest atomic.Int64
}

// A state is a local commit.
type state struct {
	volume graft.VolumeID
	lsn    replica.LSN
	// pulled is the last remote commit that was pulled.
	pulled  graft.LSN
	note    string
	content content
}

type view struct {
	*replica.View
	content content
}

// newClient returns a client on the main volume, with its mu held.
func (w *world) newClient(options replica.Options, usesSharedServer bool) *client {
	n := len(w.clients)
	c := &client{w: w, name: fmt.Sprint("client", n), rng: w.random(uint64(n)), options: options, usesSharedServer: usesSharedServer, regions: regions, mu: newSimMutex()}
	w.clients = append(w.clients, c)
	c.options.Dir = dataDir
	c.options.Manual = true
	c.mu.Lock()
	c.boot(simdisk.New(), 0)
	c.addVolume(w.main)
	return c
}

func (c *client) state() state { return c.states[len(c.states)-1] }

func (c *client) addState(s state) {
	c.states = append(c.states, s)
	c.newest.Store(int64(len(c.states) - 1))
}

// resetStates makes s the only state, and marks it durable.
func (c *client) resetStates(s state) {
	c.states = nil
	c.open = s.content
	c.addState(s)
	c.durable.Store(0)
	c.w.oracle.allow(c.p.store.Client(), s.content)
}

func (c *client) logf(format string, args ...any) { c.w.logf(c.name+": "+format, args...) }

func (c *client) failf(format string, args ...any) { c.w.failf(c.name+": "+format, args...) }

// unlocked calls wait without mu, so that pulls can be applied meanwhile.
func (c *client) unlocked(wait func()) {
	c.mu.Unlock()
	defer c.mu.Lock()
	wait()
}

// ok reports whether a step worked. An error fails the run, unless it is one of
// the expected errors or an injected fault explains it.
func (c *client) ok(what string, err error, expected ...error) bool {
	if err == nil {
		c.logf("%s", what)
		return true
	}
	c.logf("%s: %v", what, err)
	if c.w.remoteFaults.Load() {
		expected = append(expected, graft.ErrUnavailable)
	}
	switch {
	case c.p.dead.Load(), c.p.diskFailed.Load():
	case slices.ContainsFunc(expected, func(kind error) bool { return errors.Is(err, kind) }):
	case errors.Is(err, graft.ErrGone) && c.p.volume != nil && c.w.oracle.mayBeGone(c.p.volume.ID(), c.p.volume.Status().RemoteLSN):
		c.w.count("pages gone below a floor")
	default:
		c.failf("%s: %v", what, err)
	}
	return false
}

// shutdown closes the store, as the daemon does on a signal.
func (c *client) shutdown() (err error) {
	if store := c.p.store; store != nil {
		c.views = nil
		c.unlocked(func() { err = store.Close() })
	}
	return err
}

// restart stops the daemon if it still runs, and starts it again.
func (c *client) restart() {
	p := c.p
	if c.ok("stop", c.shutdown()) && !p.diskFailed.Load() && !p.dead.Load() {
		c.durable.Store(c.newest.Load())
	}
	p.crashNow(crash{name: "power cut after a stop", powerCut: true})
	c.boot(p.diskAfterCrash, p.oldest)
}

// boot starts the daemon until it stays up. Its volume must be at one of the
// states from oldest on.
func (c *client) boot(disk *simdisk.Disk, oldest int) {
	for {
		p := &process{c: c, disk: disk}
		c.p = p
		p.connect()
		if c.recoveryCrash != nil {
			p.crashAfter(c.recoveryCrash())
		}
		disk.SetHook(p.beforeIO)
		c.options.FS = disk
		store, err := replica.Open(c.options)
		p.store = store
		if !c.w.must(c.name+": recovery", err) {
			return
		}
		time.Sleep(time.Microsecond) // lets the index finish its background work
		p.crashAfter(0, kill)
		if !p.dead.Load() {
			c.checkRecovery(oldest)
			return
		}
		c.w.count("crashes during recovery")
		_ = c.shutdown()
		disk = p.diskAfterCrash
		oldest = min(oldest, p.oldest)
	}
}

func (c *client) checkRecovery(oldest int) {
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
	status := v.Status()
	note := string(v.Note())
	c.logf("recovered at %d on %d", status.LocalLSN, status.RemoteLSN)
	if len(c.states) == 0 { // it crashed while it added or removed the volume
		c.attach(v)
		c.resetStates(state{v.ID(), status.LocalLSN, status.RemoteLSN, note, c.w.oracle.at(v.ID(), status.RemoteLSN)})
		return
	}
	for _, s := range slices.Backward(c.states[oldest:]) {
		if s.volume == v.ID() && s.lsn == status.LocalLSN && s.pulled <= status.RemoteLSN && s.note == note {
			c.attach(v)
			c.resetStates(s)
			return
		}
	}
	c.failf("recovered local commit %d on remote commit %d, but commit %d on %d was acknowledged",
		status.LocalLSN, status.RemoteLSN, c.states[oldest].lsn, c.states[oldest].pulled)
}

func (c *client) attach(v *replica.Volume) {
	c.p.volume = v
	v.SetRemote(c.p.connection)
	v.SetHost(host{c, c.p})
}

// addVolume adds a volume to a client that has none.
func (c *client) addVolume(volume remote.Volume) {
	v, err := c.p.store.Add(c.w.ctx, replica.Spec{Volume: volume, Remote: c.p.connection})
	if c.ok("add", err) && !c.p.dead.Load() {
		c.attach(v)
		lsn := v.Status().RemoteLSN
		c.resetStates(state{volume: volume.ID, pulled: lsn, content: c.w.oracle.at(volume.ID, lsn)})
	}
}

// removeVolume removes the volume, if the remote has all of it.
func (c *client) removeVolume() {
	v := c.p.volume
	if v.Status().UnpushedCommits > 0 || c.p.dead.Load() || c.p.diskFailed.Load() {
		return
	}
	c.persist()
	if c.p.dead.Load() || c.p.diskFailed.Load() {
		return
	}
	c.p.volume = nil
	c.states = nil
	c.views = nil
	if !c.ok("remove", c.p.store.Remove(v)) {
		c.w.must("the second try to remove the volume", c.p.store.Remove(v))
	}
}

// ready restarts whatever a fault has stopped, and reports whether the volume can be used.
func (c *client) ready() bool {
	if p := c.p; p.dead.Load() {
		_ = c.shutdown()
		c.boot(p.diskAfterCrash, p.oldest)
	}
	if c.w.t.Failed() {
		return false
	}
	c.p.connect()
	if c.p.volume == nil {
		c.addVolume(c.w.main)
	}
	return c.p.volume != nil
}
