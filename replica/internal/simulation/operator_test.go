package simulation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"graft"
	"graft/internal/pageset"
	"graft/replica"
)

// This file has the commands that a person runs on a volume, and the checks that
// follow every step.

func (c *client) push() {
	v := c.p.volume
	var err error
	c.unlocked(func() { err = v.Push(c.w.ctx, nil) })
	if c.ok("push", err, graft.ErrConflict) && v.Status().UnpushedCommits > 0 {
		c.failf("a push has succeeded, and left commits behind")
	}
}

func (c *client) pull() {
	v := c.p.volume
	head := graft.LSN(len(c.w.oracle.latest(v.ID()).commits) - 1)
	timeout := time.Minute
	expected := []error{graft.ErrConflict, context.DeadlineExceeded}
	if v.Uncommitted() {
		timeout = 200 * time.Millisecond
		expected = append(expected, replica.ErrBlocked)
	}
	ctx, cancel := context.WithTimeout(c.w.ctx, timeout)
	defer cancel()
	var err error
	c.unlocked(func() { err = v.Pull(ctx, 0) })
	if c.ok("pull", err, expected...) && v.Status().RemoteLSN < head {
		c.failf("a pull has stopped at %d, short of %d", v.Status().RemoteLSN, head)
	}
}

func (c *client) resolve() {
	if c.p.volume.Status().State == replica.Conflict {
		choose(c.rng, []choice{{1, c.resolveByFork}, {3, c.resolveByReset}, {4, c.resolveByMerge}})
	}
}

func (c *client) resolveByFork() {
	v := c.p.volume
	own := c.ownPages()
	var saved replica.Saved
	var err error
	// The name stays until the volume changes, so that an interrupted fork is continued.
	name := fmt.Sprintf("%s-%d", c.name, c.serial)
	c.unlocked(func() { saved, err = v.ResolveFork(c.w.ctx, name, nil) })
	if s := c.state(); s.volume != v.ID() {
		c.w.count("resolves by fork")
		c.serial++
		s.volume = v.ID()
		s.pulled = 0
		c.addState(s)
	}
	c.checkResolve("resolve by fork", err, saved, own)
}

func (c *client) resolveByReset() {
	c.commit()
	v := c.p.volume
	own := c.ownPages()
	var saved replica.Saved
	var err error
	c.unlocked(func() { saved, err = v.ResolveReset(c.w.ctx, nil) })
	c.checkResolve("resolve by reset", err, saved, own)
}

func (c *client) resolveByMerge() {
	c.commit()
	v := c.p.volume
	var err error
	c.unlocked(func() { err = v.ResolveMerge(c.w.ctx) })
	c.checkResolve("resolve by merge", err, replica.Saved{}, nil, replica.ErrUnmergeable)
}

// ownPages returns the pages that the unpushed commits have changed.
func (c *client) ownPages() []pageset.Index {
	s := c.state()
	return s.content.differences(c.w.oracle.at(s.volume, c.p.volume.Status().RemoteLSN))
}

func (c *client) checkResolve(what string, err error, saved replica.Saved, own []pageset.Index, expected ...error) {
	if c.w.remoteFaults.Load() {
		expected = append(expected, graft.ErrConflict) // with an earlier attempt that arrived late
	}
	if !c.ok(what, err, expected...) || c.p.dead.Load() {
		return
	}
	c.durable.Store(c.newest.Load())
	for _, r := range saved.Lost {
		c.w.count("ranges that a resolve found gone")
		if slices.ContainsFunc(own, func(page pageset.Index) bool { return r.Offset <= page.Offset() && page.Offset() < r.Offset+r.Length }) {
			c.failf("%s has lost %v, which this client wrote", what, r)
		}
	}
}

func (c *client) hydrate() {
	if v := c.p.volume; v.Status().Hydrated {
		c.ok("release", v.Dehydrate())
	} else {
		c.ok("hydrate", v.Hydrate(c.w.ctx, nil))
	}
}

func (c *client) verify() {
	verified, err := c.p.volume.Verify(c.w.ctx, nil)
	if c.ok("verify", err) && len(verified.Damaged) > 0 && !c.w.remoteFaults.Load() && !c.p.dead.Load() {
		c.failf("verify: %q", verified.Damaged)
	}
}

// check compares the volume's status with the model and the remote.
func (c *client) check() {
	v := c.p.volume
	if v == nil || c.p.dead.Load() {
		return
	}
	s := c.state()
	status := v.Status()
	if status.LocalLSN != s.lsn || status.Length != c.open.length || string(v.Note()) != s.note {
		c.failf("commit %d %q with %d bytes shows as %d %q with %d", s.lsn, s.note, c.open.length, status.LocalLSN, v.Note(), status.Length)
	}
	if want := int64(len(c.open.pages)) * graft.PageSize; v.DataBytes() != want {
		c.failf("%d bytes hold data, not %d", want, v.DataBytes())
	}
	if status.UnpushedCommits == 0 && !c.w.oracle.at(s.volume, status.RemoteLSN).equal(s.content) {
		c.failf("nothing is unpushed, but remote commit %d has other content", status.RemoteLSN)
	}
	if status.State == replica.Rejected {
		c.failf("rejected: %v", status.LastError)
	}
	if status.State != replica.Conflict {
		return
	}
	// Below a floor the remote may no longer know whose commit it was.
	history := c.w.oracle.latest(s.volume)
	if next := int(status.RemoteLSN) + 1; next >= len(history.commits) || history.commits[next].Client == c.p.store.Client() && !history.checkpointed {
		c.failf("a conflict on remote commit %d, which no other client has followed", status.RemoteLSN)
	}
}

// syncWithRemote brings a client to the synced state, once the faults have stopped.
func (c *client) syncWithRemote() {
	if c.ready() && c.p.diskFailed.Load() {
		c.restart()
	}
	for range 4 {
		if !c.ready() {
			return
		}
		c.fsync()
		c.push()
		c.pull()
		c.check()
		c.readAll()
		if c.p.volume.Status().State == replica.Synced {
			c.verify()
			return
		}
		if c.p.volume.Status().State == replica.Conflict {
			choose(c.rng, []choice{{1, c.resolveByFork}, {1, c.resolveByReset}})
		}
	}
	c.failf("does not become synced: %+v", c.p.volume.Status())
}

// finish syncs every client with the remote, and audits the remote.
func (w *world) finish() {
	w.faultRate.Store(0)
	for _, c := range w.clients {
		if w.t.Failed() {
			return
		}
		c.syncWithRemote()
	}
	w.lateRequests.Wait()
	w.oracle.audit()
	w.checkHistory()
}
