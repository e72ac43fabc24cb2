package simulation

import (
	"context"
	"errors"
	"iter"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/anishathalye/porcupine"

	"graft"
	"graft/remote"
)

// A history is every call that read or moved the head of the main volume.
type history struct {
	clock atomic.Int64

	mu    sync.Mutex // guards calls
	calls []porcupine.Operation
}

// A proposal is the input of a commit. The input of a read is the zero value.
type proposal struct {
	base graft.Snapshot
	id   graft.CommitID
}

type answer struct {
	at                graft.Snapshot
	conflict, unknown bool
}

func (h *history) record(in proposal, call func() (graft.Snapshot, error)) (graft.Snapshot, error) {
	op := porcupine.Operation{Input: in, Call: h.clock.Add(1)}
	at, err := call()
	out := answer{at: at, conflict: errors.Is(err, graft.ErrConflict)}
	op.Return = h.clock.Add(1)
	out.unknown = err != nil && !out.conflict
	if out.unknown {
		op.Return = math.MaxInt64
	}
	op.Output = out
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls = append(h.calls, op)
	return at, err
}

// logModel is a list of commit ids that grows only at its end.
var logModel = porcupine.Model{
	Init:  func() any { return []graft.CommitID{{}} },
	Equal: func(a, b any) bool { return slices.Equal(a.([]graft.CommitID), b.([]graft.CommitID)) },
	Step: func(state, input, output any) (bool, any) {
		log := state.([]graft.CommitID)
		in := input.(proposal)
		out := output.(answer)
		has := func(s graft.Snapshot) bool { return int(s.LSN) < len(log) && log[s.LSN] == s.Commit }
		isHead := func(s graft.Snapshot) bool { return has(s) && int(s.LSN) == len(log)-1 }
		switch {
		case in.id.IsZero():
			return isHead(out.at), log
		case out.conflict:
			return has(in.base) && !isHead(in.base), log
		case isHead(in.base):
			log = append(slices.Clip(log), in.id)
		}
		return out.unknown || has(out.at) && out.at.Commit == in.id && out.at.LSN == in.base.LSN+1, log
	},
}

// checkHistory checks the calls against logModel.
func (w *world) checkHistory() {
	commits := w.oracle.latest(w.main.ID).commits
	// A call that got no answer matters only if it took effect.
	calls := slices.DeleteFunc(w.history.calls, func(op porcupine.Operation) bool {
		id := op.Input.(proposal).id
		return op.Output.(answer).unknown && (id.IsZero() || !slices.ContainsFunc(commits, func(c commit) bool { return c.Snapshot.Commit == id }))
	})
	if !porcupine.CheckOperations(logModel, calls) {
		w.failf("the remote's history of %d calls is not linearizable", len(calls))
	}
}

// A connection is a process's connection to a server. It records the history, and
// refuses new requests once the process is dead.
type connection struct {
	remote.Remote
	w    *world
	dead *atomic.Bool

	// stall is how long the process is suspended before its next commit.
	stall atomic.Int64
	// committed is the outcome of the last commit.
	committed atomic.Pointer[graft.Snapshot]
}

func (x *connection) call(volume graft.VolumeID, in proposal, call func() (graft.Snapshot, error)) (graft.Snapshot, error) {
	switch {
	case x.dead.Load():
		return graft.Snapshot{}, errOffline
	case volume != x.w.main.ID:
		return call()
	}
	return x.w.history.record(in, call)
}

func (x *connection) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	if stall := time.Duration(x.stall.Swap(0)); stall > 0 {
		x.w.count("fault: client suspended inside a push")
		if err := pause(ctx, stall); err != nil {
			return graft.Snapshot{}, err
		}
	}
	at, err := x.call(req.Base.Volume, proposal{req.Base, req.ID}, func() (graft.Snapshot, error) { return x.Remote.Commit(ctx, req) })
	if err == nil {
		x.committed.Store(&at)
	}
	return at, err
}

func (x *connection) Restore(ctx context.Context, req remote.RestoreRequest) (graft.Snapshot, error) {
	return x.call(req.Base.Volume, proposal{req.Base, req.ID}, func() (graft.Snapshot, error) { return x.Remote.Restore(ctx, req) })
}

func (x *connection) PullGraft(ctx context.Context, req remote.PullRequest) (g remote.Graft, err error) {
	if req.To != 0 {
		return x.Remote.PullGraft(ctx, req)
	}
	_, err = x.call(req.From.Volume, proposal{}, func() (graft.Snapshot, error) {
		g, err = x.Remote.PullGraft(ctx, req)
		return g.To, err
	})
	return g, err
}

func (x *connection) Fork(ctx context.Context, req remote.ForkRequest) (remote.Volume, graft.Snapshot, error) {
	if x.dead.Load() {
		return remote.Volume{}, graft.Snapshot{}, errOffline
	}
	x.w.oracle.allow(req.Client, x.w.oracle.at(req.From.Volume, req.From.LSN))
	return x.Remote.Fork(ctx, req)
}

func (x *connection) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	if x.dead.Load() {
		return nil, errOffline
	}
	return x.Remote.WritePages(ctx, volume, pages)
}

func (x *connection) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	if x.dead.Load() {
		return 0, errors.New("the process is dead")
	}
	return x.Remote.ReadPages(ctx, at, pages, each)
}
