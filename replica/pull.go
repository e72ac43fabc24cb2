package replica

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/localpb"
)

const (
	// stagedInUse is the most pages that are fetched before a pull applies
	// because programs were reading them.
	stagedInUse = fetchPages

	// longPoll is how long one request waits for news.
	longPoll = time.Minute

	// heldRetry is how often a caller of Pull tries again while it is held back.
	heldRetry = 20 * time.Millisecond
)

// pending is what the remote has beyond the base, fetched but not applied. It
// changes only with both the turn and mu held.
type pending struct {
	remote.Graft
	staged pageMap
}

// Pull returns once the volume shows the remote's newest commit, and at least
// minLSN. It waits for that commit and for the host, but not for a remote that
// is away.
func (v *Volume) Pull(ctx context.Context, minLSN graft.LSN) error {
	if v.fixed {
		return fmt.Errorf("%w: the mount is fixed at commit %d", graft.ErrInvalid, v.tip().LSN)
	}
	if err := v.currentHost().Look(); err != nil {
		return err
	}
	if err := v.poll(ctx, remote.PullRequest{}); err != nil {
		return err
	}
	for v.tip().LSN < minLSN {
		if err := v.poll(ctx, remote.PullRequest{Wait: longPoll}); ctx.Err() != nil {
			return fmt.Errorf("the remote has only reached commit %d, not %d: %w", v.tip().LSN, minLSN, context.Cause(ctx))
		} else if err != nil {
			return err
		}
	}
	var held error
	for {
		err := v.applyPending(ctx)
		switch {
		case errors.Is(err, ErrHeld):
			held = err
		case err == nil || held == nil || ctx.Err() == nil:
			return err
		}
		if !sleep(ctx, heldRetry) {
			return held
		}
	}
}

// Behind reports whether a pull waits to be applied.
func (v *Volume) Behind() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.pending != nil
}

// tip returns the newest remote commit that this client knows.
func (v *Volume) tip() graft.Snapshot {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.tipLocked()
}

func (v *Volume) tipLocked() graft.Snapshot {
	if v.pending != nil {
		return v.pending.To
	}
	return v.base
}

// poll asks the remote what follows the tip, and adds that to pending.
func (v *Volume) poll(ctx context.Context, req remote.PullRequest) error {
	for {
		r, err := v.remote()
		if err != nil {
			return err
		}
		v.mu.Lock()
		req.From, req.WithPages = v.tipLocked(), v.use.follows
		v.mu.Unlock()
		g, err := r.PullGraft(ctx, req)
		if err == nil {
			err = v.proveIfDisowned(ctx, r)
		}
		if v.tip() != req.From && ctx.Err() == nil {
			req.Wait = 0
			continue // a push or a resolve has overtaken the answer
		}
		if v.noted(ctx, pulling, err) != nil {
			return err
		}
		if current, err := v.receive(ctx, r, req.From, g); current || err != nil {
			return err
		}
		req.Wait = 0
	}
}

// receive reports whether the graft was still of use. It may be this client's
// own push, so it is judged only once every push has its outcome.
func (v *Volume) receive(ctx context.Context, r remote.Remote, from graft.Snapshot, g remote.Graft) (bool, error) {
	if g.To != from {
		if err := v.turn.enter(ctx); err != nil {
			return false, err
		}
		defer v.turn.leave()
		if _, err := v.settle(ctx, r); err != nil {
			return false, v.noted(ctx, pulling, err)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if g.To != from {
		if v.tipLocked() != from {
			return false, nil
		}
		if len(v.attempts) > 0 {
			return false, fmt.Errorf("%w: it cannot say yet whether the last push arrived", graft.ErrUnavailable)
		}
		v.extendPendingLocked(g)
	}
	return true, v.judgeLocked()
}

func (v *Volume) extendPendingLocked(g remote.Graft) {
	defer v.pullable.raise()
	v.use.follows = v.wholeLocked() || g.Data.Intersects(v.use.once)
	p := v.pending
	if p == nil {
		p = &pending{remote.Graft{To: g.To, Changed: g.Changed, Data: g.Data}, pageMap{files: &v.files}}
		v.pending = p
	} else {
		p.To = g.To
		p.Changed.Or(g.Changed)
		p.Data.AndNot(g.Changed)
		p.Data.Or(g.Data)
		for first, end := range pageset.Runs(g.Changed) {
			p.staged.cut(first, end)
		}
	}
	v.link.fetched += int64(len(g.Pages)) * graft.PageSize
	// What cannot be kept is fetched like any other page.
	_ = v.stageLocked(p, deliveryOf(g.Pages, g.Data))
}

func (v *Volume) stageLocked(p *pending, d delivery) error {
	return v.cacheLocked(d, func(r run) error {
		p.staged.put(r)
		return nil
	})
}

func (v *Volume) dropPendingLocked() {
	if v.pending != nil {
		v.pending.staged.reset()
		v.pending = nil
	}
}

// applyPending tries once to show what is pending.
func (v *Volume) applyPending(ctx context.Context) error {
	if err := v.turn.enter(ctx); err != nil {
		return err
	}
	defer v.turn.leave()
	v.mu.Lock()
	p, err := v.pending, v.judgeLocked()
	v.mu.Unlock()
	if p == nil || err != nil {
		return err
	}
	return v.switchTo(ctx, p, Switch{Kind: Pull, Apply: func() (*roaring.Bitmap, error) {
		return v.adopt(p, false, v.judgeLocked)
	}})
}

// switchTo has the host make the switch to p. The caller has the turn.
func (v *Volume) switchTo(ctx context.Context, p *pending, s Switch) error {
	v.mu.Lock()
	whole, inUse := v.wholeLocked(), roaring.And(p.Data, v.use.once)
	v.mu.Unlock()
	if !whole {
		if limit, err := inUse.Select(stagedInUse); err == nil {
			inUse.RemoveRange(uint64(limit), pageset.End)
		}
		_ = v.stage(ctx, p, inUse) // it only saves time
	}
	if err := v.stageIfWhole(ctx, p); err != nil {
		return err
	}
	s.FirstPage = func() ([]byte, error) { return v.firstPage(ctx, p) }
	return v.currentHost().Switch(ctx, &s)
}

// stageIfWhole gets all the pages of a pull onto the disk, if the volume is to
// have them all. No crash may leave the pull in the log without them.
func (v *Volume) stageIfWhole(ctx context.Context, p *pending) error {
	v.mu.Lock()
	if !v.wholeLocked() {
		v.mu.Unlock()
		return nil
	}
	pages := p.Data.Clone()
	v.mu.Unlock()
	err := v.stage(ctx, p, pages)
	v.saveMu.Lock()
	defer v.saveMu.Unlock()
	return errors.Join(err, v.persistCache())
}

// adopt makes p the base, if check agrees under the lock that commits take.
func (v *Volume) adopt(p *pending, discard bool, check func() error) (*roaring.Bitmap, error) {
	v.writeMu.Lock()
	defer v.writeMu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := check(); err != nil {
		return nil, err
	}
	if !v.txn.empty() || v.prepared != nil {
		return nil, fmt.Errorf("%w by writes that are not committed yet", ErrHeld)
	}
	err := v.recordLocked(&localpb.Change{Kind: &localpb.Change_Pull{Pull: &localpb.Pull{
		To: encodeSnapshot(p.To), Changed: pageset.Encode(p.Changed), Data: pageset.Encode(p.Data),
		Runs: p.staged.encode(), Discard: discard,
	}}})
	if err != nil {
		return nil, err
	}
	v.dropPendingLocked()
	return p.Changed, nil
}

// stage fetches those of the pages that are not staged yet.
func (v *Volume) stage(ctx context.Context, p *pending, pages *roaring.Bitmap) error {
	v.mu.Lock()
	for _, rs := range p.staged.chunks {
		for _, r := range rs {
			pages.RemoveRange(uint64(r.first), r.end())
		}
	}
	v.mu.Unlock()
	group, groupCtx := errgroup.WithContext(ctx)
	for batch := range pageset.Batches(pages, fetchPages) {
		size := int64(batch.GetCardinality()) * graft.PageSize
		if v.store.aheadBudget.Acquire(groupCtx, size) != nil {
			break
		}
		group.Go(func() error {
			defer v.store.aheadBudget.Release(size)
			return v.download(groupCtx, p.To, batch, func(d delivery) error {
				v.mu.Lock()
				defer v.mu.Unlock()
				return v.stageLocked(p, d)
			})
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}

func (v *Volume) firstPage(ctx context.Context, p *pending) ([]byte, error) {
	locate := v.locateNewestLocked
	if p.Changed.Contains(0) {
		if p.Data.Contains(0) {
			// If this fails, the read below says why.
			_ = v.stage(ctx, p, roaring.BitmapOf(0))
		}
		locate = func(page uint32) (place, error) {
			r, _ := p.staged.find(page)
			return place{local: r, fetchable: p.Data.Contains(page), at: p.To}, nil
		}
	}
	page := make([]byte, graft.PageSize)
	return page, v.readPages(locate, 0, page)
}
