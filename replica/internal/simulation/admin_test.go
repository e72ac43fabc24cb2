package simulation

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"graft"
	"graft/remote"
)

const gracePeriod = time.Hour

// An admin maintains the remote: it checkpoints, collects garbage, forks, restores
// and deletes. Each of its steps is a process, which may be killed midway.
type admin struct {
	w          *world
	name       string
	rng        *rand.Rand
	id         remote.ClientID
	forks      []graft.VolumeID
	connection *connection
}

func (a *admin) step() {
	w := a.w
	var stepsToCrash atomic.Int64
	if a.rng.IntN(3) == 0 {
		stepsToCrash.Store(1 + a.rng.Int64N(1+a.rng.Int64N(40)))
	}
	var n *node
	n = w.newNode(a.name, func() {
		if stepsToCrash.Add(-1) == 0 {
			w.count("fault: checkpoint, fork or GC killed")
			n.dead.Store(true)
		}
	})
	a.connection = &connection{Remote: n.server, w: w, dead: &n.dead}
	choose(a.rng, []choice{{3, a.checkpoint}, {5, a.collect}, {2, a.fork}, {1, a.restore}, {1, a.delete}})
}

func (a *admin) ok(what string, err error, expected ...error) bool {
	a.w.logf("%s: %s: %v", a.name, what, err)
	if err == nil {
		a.w.count(what + "s")
	} else if !slices.ContainsFunc(append(expected, graft.ErrUnavailable), func(kind error) bool { return errors.Is(err, kind) }) {
		a.w.failf("%s: %s: %v", a.name, what, err)
	}
	return err == nil
}

// pick returns a recent commit of the main volume or of a fork, and its head.
func (a *admin) pick() (past, head commit, ok bool) {
	id := a.w.main.ID
	if i := a.rng.IntN(2*len(a.forks) + 1); i < len(a.forks) {
		id = a.forks[i]
	}
	commits := a.w.oracle.latest(id).commits[1:]
	if len(commits) == 0 {
		return past, head, false
	}
	return commits[len(commits)-1-a.rng.IntN(min(len(commits), 4))], commits[len(commits)-1], true
}

func (a *admin) checkpoint() {
	if past, _, ok := a.pick(); ok {
		_, err := a.connection.Checkpoint(a.w.ctx, past.Snapshot.Volume, graft.Point{LSN: past.Snapshot.LSN})
		a.ok("checkpoint", err)
	}
}

func (a *admin) collect() {
	req := remote.CollectRequest{Grace: gracePeriod}
	if a.rng.IntN(4) == 0 {
		req.Keep = new(time.Duration(a.rng.Int64N(int64(gracePeriod))))
	}
	collected, err := a.connection.Collect(a.w.ctx, req, nil)
	if a.ok("collection", err) && collected.DeletedObjects > 0 {
		a.w.count("collections that deleted")
	}
}

func (a *admin) fork() {
	past, _, ok := a.pick()
	if !ok {
		return
	}
	fork, first, err := a.connection.Fork(a.w.ctx, remote.ForkRequest{From: past.Snapshot, ID: graft.NewVolumeID(), Client: a.id})
	if a.ok("fork", err, graft.ErrGone) {
		a.forks = append(a.forks, fork.ID)
		a.checkCopy(first, past)
	}
}

func (a *admin) restore() {
	past, head, ok := a.pick()
	if !ok {
		return
	}
	a.w.oracle.allow(a.id, past.content)
	at, err := a.connection.Restore(a.w.ctx, remote.RestoreRequest{Base: head.Snapshot, To: past.Snapshot.LSN, ID: graft.NewCommitID(), Client: a.id})
	if a.ok("restore", err, graft.ErrGone, graft.ErrConflict) {
		a.checkCopy(at, past)
	}
}

func (a *admin) checkCopy(at graft.Snapshot, source commit) {
	if !a.w.oracle.at(at.Volume, at.LSN).equal(source.content) {
		a.w.failf("%s: %v is no copy of %v", a.name, at, source.Snapshot)
	}
}

// delete deletes the oldest fork, from which later ones may descend.
func (a *admin) delete() {
	if len(a.forks) > 0 {
		a.ok("deletion", a.connection.Delete(a.w.ctx, a.forks[0], a.id))
		a.forks = a.forks[1:]
	}
}
