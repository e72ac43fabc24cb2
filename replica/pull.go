package replica

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/pageset"
	"graft/internal/retry"
	"graft/remote"
	"graft/replica/internal/fetch"
	"graft/replica/internal/remotestatus"
)

// longPoll is how long one request waits for a new commit.
const longPoll = time.Minute

// blockedBackoff spaces the retries of Pull and Replace while programs block them.
var blockedBackoff = retry.Backoff{First: 20 * time.Millisecond}

// Pull returns once the volume shows the remote's newest commit, and at least
// commit minLSN. It waits for that commit to exist and for the host to allow the
// switch, but does not wait for an unavailable remote.
func (v *Volume) Pull(ctx context.Context, minLSN graft.LSN) error { return v.puller.pull(ctx, minLSN) }

// Behind reports whether a pull has been received but not applied.
func (v *Volume) Behind() bool {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return v.local.pending != nil
}

// A puller brings in the commits of other clients, in two steps. At any time it
// polls the remote and adds the graft to localState.pending (this file). Later,
// when the host finds a safe moment, it applies the pending pull (switch.go).
type puller struct {
	local      *localState
	base       baseLock
	host       *hostRef
	connection *connection
	flusher    *indexFlusher
	reader     *reader
	writer     *writer
	pusher     *pusher
	budget     *semaphore.Weighted // limits the bytes being downloaded before a pull is applied

	// applyWanted is raised when applying the pending pull is worth a try.
	applyWanted signal
}

func (p *puller) pull(ctx context.Context, minLSN graft.LSN) error {
	l := p.local
	if l.fixed {
		return fmt.Errorf("%w: the mount is fixed at commit %d", graft.ErrInvalid, l.tip().LSN)
	}
	if err := p.host.get().CommitFinished(); err != nil {
		return err
	}
	if err := p.poll(ctx, remote.PullRequest{}); err != nil {
		return err
	}
	for l.tip().LSN < minLSN {
		if err := p.poll(ctx, remote.PullRequest{Wait: longPoll}); ctx.Err() != nil {
			return fmt.Errorf("the remote has only reached commit %d, not %d: %w", l.tip().LSN, minLSN, context.Cause(ctx))
		} else if err != nil {
			return err
		}
	}
	// If ctx ends during the retries, the reason for the wait is the more useful error.
	var held error
	for range retry.Attempts(ctx, blockedBackoff) {
		switch err := p.applyPending(ctx); {
		case errors.Is(err, ErrBlocked):
			held = err
		case err == nil || held == nil || ctx.Err() == nil:
			return err
		}
	}
	return held
}

// poll asks the remote what follows the newest commit that this client knows, and
// adds the answer to the pending pull.
func (p *puller) poll(ctx context.Context, req remote.PullRequest) error {
	l := p.local
	for {
		r, err := p.connection.remote()
		if err != nil {
			return err
		}
		l.mu.Lock()
		req.From = l.tipLocked()
		req.WithPages = l.reads.wantsPagesWithPull
		l.mu.Unlock()
		g, err := r.PullGraft(ctx, req)
		if err == nil {
			err = p.connection.proveHistoryIfNeeded(ctx, r)
		}
		if l.tip() != req.From && ctx.Err() == nil {
			req.Wait = 0
			continue // a push or a resolve has made the answer stale
		}
		if p.connection.recordOutcome(ctx, remotestatus.Pulling, err) != nil {
			return err
		}
		if fresh, err := p.receive(ctx, r, req.From, g); fresh || err != nil {
			return err
		}
		req.Wait = 0
	}
}

// receive adds a graft to the pending pull, and returns false if the graft is
// stale. The graft may be this client's own push, which must not be taken for a
// conflict. So receive first learns the outcome of any pushes whose answer was lost.
func (p *puller) receive(ctx context.Context, r remote.Remote, from graft.Snapshot, g remote.Graft) (fresh bool, err error) {
	hasCommits := g.To != from
	if hasCommits {
		if err := p.base.acquire(ctx); err != nil {
			return false, err
		}
		defer p.base.release()
		if _, err := p.pusher.resolveAttempts(ctx, r); err != nil {
			return false, p.connection.recordOutcome(ctx, remotestatus.Pulling, err)
		}
	}
	l := p.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if hasCommits {
		if l.tipLocked() != from {
			return false, nil
		}
		if len(l.attempts) > 0 {
			return false, fmt.Errorf("%w: it cannot say yet whether the last push arrived", graft.ErrUnavailable)
		}
		p.extendPending(g)
	}
	return true, l.checkConflictLocked()
}

// extendPending adds a graft that starts at the tip to the pending pull. The
// caller holds the baseLock and localState.mu.
func (p *puller) extendPending(g remote.Graft) {
	defer p.applyWanted.raise()
	l := p.local
	l.reads.wantsPagesWithPull = l.wantsAllPagesLocked() || g.Data.Intersects(l.reads.once)
	if pending := l.pending; pending == nil {
		l.pending = &pendingPull{remote.Graft{To: g.To, Changed: g.Changed, Data: g.Data}, l.table.NewPinned()}
	} else {
		pending.To = g.To
		pending.Changed.Or(g.Changed)
		pending.Data.AndNot(g.Changed)
		pending.Data.Or(g.Data)
		for first, end := range pageset.Runs(g.Changed) {
			pending.staged.Cut(first, end)
		}
	}
	l.remoteStatus.AddFetchedBytes(int64(len(g.Pages)) * graft.PageSize)
	// Pages that cannot be stored now are fetched when they are needed.
	_ = l.stageLocked(fetch.NewBatch(g.Pages, g.Data), l.pending.staged)
}
