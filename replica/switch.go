package replica

import (
	"context"
	"errors"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/fetch"
	"graft/replica/internal/localpb"
)

// maxStagedInUse limits the pages that are fetched before a pull is applied
// because programs were reading their old versions.
const maxStagedInUse = fetch.MaxPages

// applyPending tries once to apply the pending pull, if there is one.
func (p *puller) applyPending(ctx context.Context) error {
	if err := p.base.acquire(ctx); err != nil {
		return err
	}
	defer p.base.release()
	l := p.local
	l.mu.Lock()
	pending := l.pending
	err := l.checkConflictLocked()
	l.mu.Unlock()
	if pending == nil || err != nil {
		return err
	}
	return p.switchTo(ctx, pending, Switch{Kind: Pull, Apply: func() (*roaring.Bitmap, error) {
		return p.recordSwitch(pending, keepLocalCommits, l.checkConflictLocked)
	}})
}

// switchTo fetches the pages of a pull that will be needed soon, and then asks
// the host to make the switch. The caller holds the baseLock.
func (p *puller) switchTo(ctx context.Context, pull *pendingPull, s Switch) error {
	l := p.local
	l.mu.Lock()
	wantsAll := l.wantsAllPagesLocked()
	inUse := roaring.And(pull.Data, l.reads.once)
	l.mu.Unlock()
	if !wantsAll {
		if limit, err := inUse.Select(maxStagedInUse); err == nil {
			inUse.RemoveRange(uint64(limit), pageset.End)
		}
		_ = p.stage(ctx, pull, inUse) // only an optimization
	}
	if err := p.stageAllIfHydrated(ctx, pull); err != nil {
		return err
	}
	s.FirstPage = func() ([]byte, error) { return p.firstPage(ctx, pull) }
	return p.host.get().Switch(ctx, &s)
}

// stageAllIfHydrated fetches and syncs all the pages of a pull, if the volume is
// hydrated. After a crash, such a volume must not have the pull without its pages.
func (p *puller) stageAllIfHydrated(ctx context.Context, pull *pendingPull) error {
	l := p.local
	l.mu.Lock()
	if !l.wantsAllPagesLocked() {
		l.mu.Unlock()
		return nil
	}
	pages := pull.Data.Clone()
	l.mu.Unlock()
	err := p.stage(ctx, pull, pages)
	return errors.Join(err, p.flusher.withLock(p.flusher.syncCacheLocked))
}

// A localCommitPolicy says what a pull does with the unpushed commits.
type localCommitPolicy int

const (
	keepLocalCommits localCommitPolicy = iota
	discardLocalCommits
)

// recordSwitch makes the commit at the end of a graft the base, with one record of the
// log. It serves a pull, a merge, a reset and a replacement alike, and
// returns the pages that changed. It first calls check, with localState.mu held
// and with writes blocked, and does nothing if check fails.
func (p *puller) recordSwitch(pull *pendingPull, policy localCommitPolicy, check func() error) (*roaring.Bitmap, error) {
	l := p.local
	err := p.writer.withLock(func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if err := check(); err != nil {
			return err
		}
		if err := l.checkNothingUncommittedLocked(); err != nil {
			return err
		}
		err := l.recordLocked(&localpb.Change{Kind: &localpb.Change_Pull{Pull: &localpb.Pull{
			To: encodeSnapshot(pull.To), Changed: pageset.Encode(pull.Changed), Data: pageset.Encode(pull.Data),
			Runs: pull.staged.Encode(), Discard: policy == discardLocalCommits,
		}}})
		if err == nil {
			l.dropPendingLocked()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return pull.Changed, nil
}

// stage fetches those of the pages that the pull has not staged yet.
func (p *puller) stage(ctx context.Context, pull *pendingPull, pages *roaring.Bitmap) error {
	l := p.local
	l.mu.Lock()
	for r := range pull.staged.All() {
		pages.RemoveRange(r.Start(), r.End())
	}
	l.mu.Unlock()
	group, groupCtx := errgroup.WithContext(ctx)
	for part := range pageset.Batches(pages, fetch.MaxPages) {
		size := int64(part.GetCardinality()) * graft.PageSize
		if p.budget.Acquire(groupCtx, size) != nil {
			break
		}
		group.Go(func() error {
			defer p.budget.Release(size)
			return p.connection.download(groupCtx, pull.To, part, func(batch fetch.Batch) error {
				l.mu.Lock()
				defer l.mu.Unlock()
				return l.stageLocked(batch, pull.staged)
			})
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// firstPage returns page 0 as it will be after the pull.
func (p *puller) firstPage(ctx context.Context, pull *pendingPull) ([]byte, error) {
	locate := p.local.locateNewestLocked
	if pull.Changed.Contains(0) {
		if pull.Data.Contains(0) {
			// If this fails, the read below tries again and returns the error.
			_ = p.stage(ctx, pull, roaring.BitmapOf(0))
		}
		locate = func(page uint32) (location, error) {
			return location{local: pull.staged.Find(page), fetchable: pull.Data.Contains(page), snapshot: pull.To}, nil
		}
	}
	page := make([]byte, graft.PageSize)
	return page, p.reader.readPages(locate, 0, page)
}
