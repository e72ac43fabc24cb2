package replica

import (
	"context"
	"fmt"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/remote"
	"graft/replica/internal/localpb"
	"graft/replica/internal/pagetable"
)

var errConflict = fmt.Errorf("%w: this client and another have both written since they were last in step", graft.ErrConflict)

// A baseLock is held by any operation that may change a volume's base or its
// pending pull: a push, receiving or applying a pull, a replace, and a resolve.
// It is held during calls to the remote, so a wait for it can be cancelled.
type baseLock struct{ held *semaphore.Weighted }

func newBaseLock() baseLock { return baseLock{semaphore.NewWeighted(1)} }

func (b baseLock) acquire(ctx context.Context) error {
	if b.held.Acquire(ctx, 1) != nil {
		return context.Cause(ctx)
	}
	return nil
}

func (b baseLock) release() { b.held.Release(1) }

// A pendingPull is the graft from the base to a later remote commit, which has
// been received but not applied. The other kinds of switch describe their new
// content with this type too.
//
// Changing the graft needs both the baseLock and
// localState.mu, so either is enough to read it. localState.mu guards staged.
type pendingPull struct {
	remote.Graft
	staged *pagetable.Pinned // the new pages that have been fetched in advance
}

// tip returns the newest remote commit that this client knows of.
func (l *localState) tip() graft.Snapshot {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tipLocked()
}

func (l *localState) tipLocked() graft.Snapshot {
	if l.pending != nil {
		return l.pending.To
	}
	return l.base
}

func (l *localState) dropPendingLocked() {
	if l.pending != nil {
		l.pending.staged.Clear()
		l.pending = nil
	}
}

// inConflictLocked reports whether both this client and another have committed
// on top of the base.
func (l *localState) inConflictLocked() bool {
	return l.conflict || l.pending != nil && l.lsn > l.pushed
}

// checkConflictLocked returns errConflict if the volume is in conflict. It
// records a new conflict in the log, because a pending pull does not survive a restart.
func (l *localState) checkConflictLocked() error {
	if !l.inConflictLocked() {
		return nil
	}
	if !l.conflict {
		if err := l.recordConflictLocked(); err != nil {
			return err
		}
	}
	return errConflict
}

func (l *localState) recordConflictLocked() error {
	return l.recordLocked(&localpb.Change{Kind: &localpb.Change_Conflict{Conflict: true}})
}

// checkNothingUncommittedLocked returns ErrBlocked if a transaction is open or prepared.
func (l *localState) checkNothingUncommittedLocked() error {
	if !l.txn.empty() || l.prepared != nil {
		return fmt.Errorf("%w by writes that are not committed yet", ErrBlocked)
	}
	return nil
}
