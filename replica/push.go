package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/retry"
	"graft/remote"
	"graft/replica/internal/fetch"
	"graft/replica/internal/localpb"
	"graft/replica/internal/remotestatus"
)

// Push tries once to get everything that was committed before the call into the remote.
func (v *Volume) Push(ctx context.Context, progress remote.Progress) error {
	return v.pusher.pushFinished(ctx, progress)
}

// PushWithRetries pushes the local commits, and retries during an outage. It gives up
// with graft.ErrUnavailable once there has been no progress for as long as a read
// would wait.
func (v *Volume) PushWithRetries() error { return v.pusher.pushWithRetries() }

// A pusher squashes the unpushed local commits into one remote commit on the base.
//
// It logs the id of that commit before it sends it. If the answer is lost, the
// attempt stays open until the client learns which commit follows the base.
// Meanwhile the pusher may make later attempts on the same base, each of which
// includes everything in the earlier ones. The remote accepts at most one, and
// its id tells which. An attempt never has to be sent again as it was, so neither
// a crash nor an outage keeps old versions of pages on the disk.
type pusher struct {
	ctx           context.Context // ends when the volume closes
	client        remote.ClientID
	local         *localState
	base          baseLock
	host          *hostRef
	connection    *connection
	reader        *reader
	reclaimWanted signal

	watchers progressWatchers
}

// pushFinished pushes every transaction that programs have finished.
func (p *pusher) pushFinished(ctx context.Context, progress remote.Progress) error {
	if err := p.host.get().CommitFinished(); err != nil {
		return err
	}
	return p.push(ctx, p.local.newestLSN(), progress)
}

func (p *pusher) pushWithRetries() (err error) {
	ctx, cancel := context.WithCancelCause(p.ctx)
	defer cancel(nil)
	watchdog := NewWatchdog(fetch.OutageTimeout, func() {
		cancel(fmt.Errorf("%w: no answer for %v", graft.ErrUnavailable, fetch.OutageTimeout))
	})
	defer watchdog.Stop()
	// The target is fixed, so that retries do not follow new commits.
	target := p.local.newestLSN()
	for range retry.Attempts(ctx, outageBackoff) {
		err = p.push(ctx, target, watchdog.Progress)
		if !errors.Is(err, graft.ErrUnavailable) {
			break
		}
		watchdog.Failed()
	}
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		// The watchdog has cut a try short. Its cause makes this an outage.
		return context.Cause(ctx)
	}
	return err
}

// isPushed reports whether the remote has a local commit. An error says why it
// cannot be pushed.
func (p *pusher) isPushed(target LSN) (bool, error) {
	l := p.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.unusable != nil {
		return false, l.unusable
	}
	if l.pushed >= target {
		return true, nil
	}
	return false, l.checkConflictLocked()
}

// push tries once to get the local commits up to target into the remote.
func (p *pusher) push(ctx context.Context, target LSN, progress remote.Progress) error {
	if done, err := p.isPushed(target); done || err != nil {
		return err
	}
	defer p.watchers.add(progress)()
	if err := p.base.acquire(ctx); err != nil {
		return err
	}
	defer p.base.release()
	return p.pushWithBaseLock(ctx, target)
}

// pushWithBaseLock is push for a caller that holds the baseLock.
func (p *pusher) pushWithBaseLock(ctx context.Context, target LSN) error {
	return p.connection.recordOutcome(ctx, remotestatus.Pushing, p.attemptUntilPushed(ctx, target))
}

func (p *pusher) attemptUntilPushed(ctx context.Context, target LSN) error {
	r, err := p.connection.remote()
	if err != nil {
		return err
	}
	if err := p.connection.proveHistoryIfNeeded(ctx, r); err != nil {
		return err
	}
	refused := false
	for {
		accepted, err := p.resolveAttempts(ctx, r)
		if err != nil {
			return err
		}
		if done, err := p.isPushed(target); done || err != nil {
			return err
		}
		if refused && !accepted {
			return fmt.Errorf("%w: it refused a commit but shows no other", graft.ErrUnavailable)
		}
		// A refusal is not yet a conflict: an earlier attempt may have arrived late.
		if err := p.attempt(ctx, r); errors.Is(err, graft.ErrConflict) {
			refused = true
		} else if err != nil {
			return err
		}
	}
}

// resolveAttempts asks the remote which commit follows the base, if any attempts
// are open. It records either a finished push or a conflict, and reports whether
// the remote accepted an attempt. The caller holds the baseLock.
func (p *pusher) resolveAttempts(ctx context.Context, r remote.Remote) (accepted bool, err error) {
	l := p.local
	l.mu.Lock()
	base := l.base
	anyOpen := len(l.attempts) > 0
	l.mu.Unlock()
	if !anyOpen {
		return false, nil
	}
	next, err := r.Successor(ctx, base, p.client)
	if err != nil && !errors.Is(err, graft.ErrConflict) || err == nil && next == base {
		return false, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil && l.findAttempt(next.Commit) >= 0 {
		return true, p.recordPushed(next)
	}
	return false, l.recordConflictLocked()
}

// recordPushed makes an accepted attempt the base. The caller holds localState.mu.
func (p *pusher) recordPushed(to graft.Snapshot) error {
	l := p.local
	if l.findAttempt(to.Commit) < 0 {
		return fmt.Errorf("%w: the remote answered with a commit that was not sent", graft.ErrDamaged)
	}
	p.reclaimWanted.raise()
	l.reads.wantsPagesWithPull = false
	// A pull can get here too, through resolveAttempts. So the last push's error
	// is cleared here, and not only when a push ends.
	l.remoteStatus.Record(p.ctx, remotestatus.Pushing, nil)
	return l.recordLocked(&localpb.Change{Kind: &localpb.Change_Pushed{Pushed: encodeSnapshot(to)}})
}

// An outgoingCommit is the newest local commit, described as a change to the base.
type outgoingCommit struct {
	view        *View
	base        graft.Snapshot
	data, holes *roaring.Bitmap
}

// outgoingLocked describes the newest commit. The caller must close the view.
func (l *localState) outgoingLocked(r *reader) outgoingCommit {
	return outgoingCommit{l.openViewLocked(r), l.base, roaring.And(l.dirty, l.present), roaring.AndNot(l.dirty, l.present)}
}

// attempt sends the newest commit to the remote.
func (p *pusher) attempt(ctx context.Context, r remote.Remote) error {
	l := p.local
	l.mu.Lock()
	out := l.outgoingLocked(p.reader)
	uploaded := slices.Clone(l.uploaded)
	l.mu.Unlock()
	defer out.view.Close()

	to, err := p.send(ctx, r, out, uploaded)
	if errors.Is(err, remote.ErrUploadAgain) && len(uploaded) > 0 {
		to, err = p.send(ctx, r, out, nil)
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return p.recordPushed(to)
}

// send uploads the pages that are not uploaded yet, and commits in the remote.
func (p *pusher) send(ctx context.Context, r remote.Remote, out outgoingCommit, uploaded uploadedSegments) (graft.Snapshot, error) {
	missing := uploaded.missing(out.data)
	total := int64(out.data.GetCardinality()) * graft.PageSize
	ctx = remote.WithMeter(ctx, p.watchers.meter(total-int64(missing.GetCardinality())*graft.PageSize, total))

	req := remote.CommitRequest{Base: out.base, Client: p.client, Length: out.view.length, Holes: out.holes, Segments: uploaded}
	if !missing.IsEmpty() {
		written, err := r.WritePages(ctx, out.base.Volume, out.view.pages(missing))
		req.Segments = append(req.Segments, written...)
		p.rememberUploaded(written, out.view)
		if err != nil {
			return graft.Snapshot{}, err
		}
	}
	id, err := p.recordAttempt(out.view)
	if err != nil {
		return graft.Snapshot{}, err
	}
	req.ID = id
	to, err := r.Commit(ctx, req)
	if err != nil && mayBeDueToSegments(ctx, err) {
		p.forgetUploaded()
	}
	return to, err
}

// recordAttempt returns the id under which to send the view's commit. It first
// makes the id and the commit durable, so that the remote never has anything that
// a crash could take from this client.
func (p *pusher) recordAttempt(view *View) (id graft.CommitID, err error) {
	l := p.local
	l.mu.Lock()
	if last := len(l.attempts) - 1; last >= 0 && l.attempts[last].lsn == view.lsn {
		id = l.attempts[last].id
	} else {
		id = graft.NewCommitID()
		err = l.recordLocked(&localpb.Change{Kind: &localpb.Change_Attempt{Attempt: pushAttempt{id, view.lsn, view.changed}.encode()}})
	}
	l.mu.Unlock()
	if err != nil {
		return id, err
	}
	return id, l.log.Sync()
}
