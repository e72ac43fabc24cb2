package replica

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/remote"
	"graft/internal/replica/localpb"
)

// A push squashes the unpushed commits into one remote commit on the base.
//
// Its id is logged before it is sent, and only learning which commit follows
// the base ends it. Until then later pushes may be attempted on the same base,
// each with all that the earlier ones had: the remote takes at most one, and
// whichever it took is known by its id. So a crash or an outage pins no old
// version of any page.

var errConflict = fmt.Errorf("%w: this client and another have both written since they were last in step", graft.ErrConflict)

// Push tries once to get all that was committed before the call into the remote.
func (v *Volume) Push(ctx context.Context, progress remote.Progress) error {
	if err := v.currentHost().Look(); err != nil {
		return err
	}
	return v.push(ctx, v.NewestLSN(), progress)
}

// AwaitPush pushes what is committed, and waits out an outage. It gives up with
// graft.ErrUnavailable once nothing has moved for as long as a read would wait.
func (v *Volume) AwaitPush() error {
	ctx, cancel := context.WithCancelCause(v.ctx)
	defer cancel(nil)
	timer := time.AfterFunc(outagePatience, func() {
		cancel(fmt.Errorf("%w: no answer for %v", graft.ErrUnavailable, outagePatience))
	})
	defer timer.Stop()
	target, retry := v.NewestLSN(), newBackoff(time.Second)
	var furthest int64
	for {
		err := v.push(ctx, target, func(done, _ int64) {
			if done > furthest {
				furthest = done
				timer.Reset(outagePatience)
			}
		})
		if !errors.Is(err, graft.ErrUnavailable) || !sleep(ctx, retry()) {
			return err
		}
	}
}

// NewestLSN returns the number of the newest local commit.
func (v *Volume) NewestLSN() LSN {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.lsn
}

// hasPushed reports whether the remote has the commit, or why it never will.
func (v *Volume) hasPushed(target LSN) (bool, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.unusable != nil || v.pushed >= target {
		return v.unusable == nil, v.unusable
	}
	return false, v.judgeLocked()
}

// judgeLocked returns the conflict, if there is one, and logs it.
func (v *Volume) judgeLocked() error {
	if !v.inConflictLocked() {
		return nil
	}
	if !v.conflict {
		if err := v.recordLocked(&localpb.Change{Kind: &localpb.Change_Conflict{Conflict: true}}); err != nil {
			return err
		}
	}
	return errConflict
}

func (v *Volume) inConflictLocked() bool { return v.conflict || v.pending != nil && v.lsn > v.pushed }

func (v *Volume) push(ctx context.Context, target LSN, progress remote.Progress) error {
	if done, err := v.hasPushed(target); done || err != nil {
		return err
	}
	if err := v.turn.enter(ctx); err != nil {
		return err
	}
	defer v.turn.leave()
	r, err := v.remote()
	for refused := false; err == nil; {
		var moved, done bool
		if moved, err = v.settle(ctx, r); err != nil {
			break
		}
		if done, err = v.hasPushed(target); done || err != nil {
			break
		}
		if refused && !moved {
			err = fmt.Errorf("%w: it refused a commit but shows no other", graft.ErrUnavailable)
			break
		}
		// A refusal may come from an earlier attempt that landed late.
		if err = v.attempt(ctx, r, progress); errors.Is(err, graft.ErrConflict) {
			refused, err = true, nil
		}
	}
	return v.noted(ctx, pushing, err)
}

// settle learns the outcome of the attempts, if the remote has one, and reports
// whether one of them won. The caller has the turn.
func (v *Volume) settle(ctx context.Context, r remote.Remote) (bool, error) {
	v.mu.Lock()
	base, open := v.base, len(v.attempts) > 0
	v.mu.Unlock()
	if !open {
		return false, nil
	}
	next, err := r.Successor(ctx, base, v.store.client)
	if err != nil && !errors.Is(err, graft.ErrConflict) || err == nil && next == base {
		return false, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil && v.attemptLocked(next.Commit) >= 0 {
		return true, v.pushedLocked(next)
	}
	return false, v.recordLocked(&localpb.Change{Kind: &localpb.Change_Conflict{Conflict: true}})
}

func (v *Volume) pushedLocked(to graft.Snapshot) error {
	if v.attemptLocked(to.Commit) < 0 {
		return fmt.Errorf("%w: the remote answered with a commit that was not sent", graft.ErrDamaged)
	}
	v.store.work.raise()
	v.use.follows = false
	v.link.note(v.ctx, pushing, nil) // also when it is a pull that learns the outcome
	return v.recordLocked(&localpb.Change{Kind: &localpb.Change_Pushed{Pushed: encodeSnapshot(to)}})
}

// An outgoing is a local commit as a change to the base.
type outgoing struct {
	view        *View
	base        graft.Snapshot
	data, holes *roaring.Bitmap
}

// outgoingLocked pins the newest commit. The caller closes the view.
func (v *Volume) outgoingLocked() outgoing {
	return outgoing{v.viewLocked(), v.base, roaring.And(v.dirty, v.present), roaring.AndNot(v.dirty, v.present)}
}

func (v *Volume) attempt(ctx context.Context, r remote.Remote, progress remote.Progress) error {
	v.mu.Lock()
	out := v.outgoingLocked()
	v.mu.Unlock()
	defer out.view.Close()

	req := remote.CommitRequest{Base: out.base, Client: v.store.client, Length: out.view.length, Holes: out.holes}
	var err error
	if !out.data.IsEmpty() {
		if req.Segments, err = r.WritePages(ctx, out.base.Volume, out.view.pages(out.data, progress)); err != nil {
			return err
		}
	}
	if req.ID, err = v.announce(out.view); err != nil {
		return err
	}
	to, err := r.Commit(ctx, req)
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.pushedLocked(to)
}

// announce returns the id under which the view's commit is sent. Both are
// durable by then: the remote must never be ahead of what a crash leaves here.
func (v *Volume) announce(view *View) (id graft.CommitID, err error) {
	v.mu.Lock()
	if last := len(v.attempts) - 1; last >= 0 && v.attempts[last].lsn == view.lsn {
		id = v.attempts[last].id
	} else {
		id = graft.NewCommitID()
		err = v.recordLocked(&localpb.Change{Kind: &localpb.Change_Attempt{Attempt: attempt{id, view.lsn, view.changed}.encode()}})
	}
	v.mu.Unlock()
	if err != nil {
		return id, err
	}
	return id, v.Persist()
}

// pages yields the view's pages in the set.
func (w *View) pages(set *roaring.Bitmap, progress remote.Progress) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		count := set.GetCardinality()
		buf := make([]byte, min(count, chunkPages)*graft.PageSize)
		var done int64
		for first, end := range pageset.Pieces(set, chunkPages) {
			piece := buf[:(end-first)*graft.PageSize]
			if err := w.v.readPages(w.locateLocked, uint32(first), piece); err != nil {
				yield(remote.Page{}, err)
				return
			}
			for i := range end - first {
				if !yield(remote.Page{Index: pageset.Index(first + i), Data: piece[i*graft.PageSize:][:graft.PageSize]}, nil) {
					return
				}
			}
			done += int64(len(piece))
			progress.Report(done, int64(count)*graft.PageSize)
		}
	}
}
