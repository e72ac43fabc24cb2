package replica

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/localpb"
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
	watchdog := NewWatchdog(outagePatience, func() {
		cancel(fmt.Errorf("%w: no answer for %v", graft.ErrUnavailable, outagePatience))
	})
	defer watchdog.Stop()
	target, retry := v.NewestLSN(), newBackoff(time.Second)
	for {
		err := v.push(ctx, target, watchdog.Progress)
		if !errors.Is(err, graft.ErrUnavailable) {
			return err
		}
		if watchdog.Failed(); !sleep(ctx, retry()) {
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
	defer v.pushWatchers.add(progress)()
	if err := v.turn.enter(ctx); err != nil {
		return err
	}
	defer v.turn.leave()
	return v.pushInTurn(ctx, target)
}

func (v *Volume) pushInTurn(ctx context.Context, target LSN) error {
	r, err := v.remote()
	if err == nil {
		err = v.proveIfDisowned(ctx, r)
	}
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
		if err = v.attempt(ctx, r); errors.Is(err, graft.ErrConflict) {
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

func (v *Volume) attempt(ctx context.Context, r remote.Remote) error {
	v.mu.Lock()
	out, kept := v.outgoingLocked(), slices.Clone(v.landed)
	v.mu.Unlock()
	defer out.view.Close()

	to, err := v.send(ctx, r, out, kept)
	if errors.Is(err, remote.ErrUploadAgain) && len(kept) > 0 {
		to, err = v.send(ctx, r, out, nil)
	}
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.pushedLocked(to)
}

// send uploads those of out's pages that are not kept, and commits them all.
func (v *Volume) send(ctx context.Context, r remote.Remote, out outgoing, kept landed) (to graft.Snapshot, err error) {
	missing := kept.missing(out.data)
	total := int64(out.data.GetCardinality()) * graft.PageSize
	ctx = remote.WithMeter(ctx, v.pushWatchers.meter(total-int64(missing.GetCardinality())*graft.PageSize, total))

	req := remote.CommitRequest{Base: out.base, Client: v.store.client, Length: out.view.length, Holes: out.holes, Segments: kept}
	if !missing.IsEmpty() {
		written, err := r.WritePages(ctx, out.base.Volume, out.view.pages(missing))
		req.Segments = append(req.Segments, written...)
		if v.keepLanded(written, out.view); err != nil {
			return to, err
		}
	}
	if req.ID, err = v.announce(out.view); err != nil {
		return to, err
	}
	if to, err = r.Commit(ctx, req); err != nil && blamesSegments(ctx, err) {
		v.dropLanded()
	}
	return to, err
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
func (w *View) pages(set *roaring.Bitmap) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		buf := make([]byte, min(set.GetCardinality(), chunkPages)*graft.PageSize)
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
		}
	}
}
