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

const grace = time.Hour

// A keeper looks after the remote: it checkpoints, collects, forks, restores
// and deletes. Each of its steps is a process, which may be killed midway.
type keeper struct {
	w     *world
	name  string
	rng   *rand.Rand
	id    remote.ClientID
	forks []graft.VolumeID
	wire  *wire
}

func (k *keeper) step() {
	w := k.w
	var fuse atomic.Int64
	if k.rng.IntN(3) == 0 {
		fuse.Store(1 + k.rng.Int64N(1+k.rng.Int64N(40)))
	}
	var n *node
	n = w.newNode(k.name, func() {
		if fuse.Add(-1) == 0 {
			w.count("fault: checkpoint, fork or GC killed")
			n.dead.Store(true)
		}
	})
	k.wire = &wire{Remote: n.server, w: w, dead: &n.dead}
	choose(k.rng, []choice{{3, k.checkpoint}, {5, k.collect}, {2, k.fork}, {1, k.restore}, {1, k.delete}})
}

func (k *keeper) ok(what string, err error, expected ...error) bool {
	k.w.logf("%s: %s: %v", k.name, what, err)
	if err == nil {
		k.w.count(what + "s")
	} else if !slices.ContainsFunc(append(expected, graft.ErrUnavailable), func(kind error) bool { return errors.Is(err, kind) }) {
		k.w.failf("%s: %s: %v", k.name, what, err)
	}
	return err == nil
}

// pick returns a recent commit of the main volume or of a fork, and its head.
func (k *keeper) pick() (past, head commit, ok bool) {
	id := k.w.main.ID
	if i := k.rng.IntN(2*len(k.forks) + 1); i < len(k.forks) {
		id = k.forks[i]
	}
	commits := k.w.oracle.latest(id).commits[1:]
	if len(commits) == 0 {
		return past, head, false
	}
	return commits[len(commits)-1-k.rng.IntN(min(len(commits), 4))], commits[len(commits)-1], true
}

func (k *keeper) checkpoint() {
	if past, _, ok := k.pick(); ok {
		_, err := k.wire.Checkpoint(k.w.ctx, past.Snapshot.Volume, graft.Point{LSN: past.Snapshot.LSN})
		k.ok("checkpoint", err)
	}
}

func (k *keeper) collect() {
	req := remote.CollectRequest{Grace: grace}
	if k.rng.IntN(4) == 0 {
		req.Keep = new(time.Duration(k.rng.Int64N(int64(grace))))
	}
	collected, err := k.wire.Collect(k.w.ctx, req, nil)
	if k.ok("collection", err) && collected.DeletedObjects > 0 {
		k.w.count("collections that deleted")
	}
}

func (k *keeper) fork() {
	past, _, ok := k.pick()
	if !ok {
		return
	}
	fork, first, err := k.wire.Fork(k.w.ctx, remote.ForkRequest{From: past.Snapshot, ID: graft.NewVolumeID(), Client: k.id})
	if k.ok("fork", err, graft.ErrGone) {
		k.forks = append(k.forks, fork.ID)
		k.holds(first, past)
	}
}

func (k *keeper) restore() {
	past, head, ok := k.pick()
	if !ok {
		return
	}
	k.w.oracle.offer(k.id, past.content)
	at, err := k.wire.Restore(k.w.ctx, remote.RestoreRequest{Base: head.Snapshot, To: past.Snapshot.LSN, ID: graft.NewCommitID(), Client: k.id})
	if k.ok("restore", err, graft.ErrGone, graft.ErrConflict) {
		k.holds(at, past)
	}
}

func (k *keeper) holds(at graft.Snapshot, source commit) {
	if !k.w.oracle.at(at.Volume, at.LSN).equal(source.content) {
		k.w.failf("%s: %v is no copy of %v", k.name, at, source.Snapshot)
	}
}

// delete takes the oldest fork, from which later ones may descend.
func (k *keeper) delete() {
	if len(k.forks) > 0 {
		k.ok("deletion", k.wire.Delete(k.w.ctx, k.forks[0], k.id))
		k.forks = k.forks[1:]
	}
}
