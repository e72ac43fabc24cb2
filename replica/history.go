package replica

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/remote"
	"graft/replica/internal/remotestatus"
)

// A remote cannot check a commit that is below its floor: it cannot tell its own
// commit from one of another history, and answers as if it were its own. That is
// good enough for a client that was merely offline for a long time. But if the
// remote has disowned the volume, or the volume is doubted, the remote must prove
// that it has the commit by showing it.

// CheckHasBase returns nil if r has the volume's base, and graft.ErrGone if r cannot tell.
func (v *Volume) CheckHasBase(ctx context.Context, r remote.Remote) error {
	return findCommit(ctx, r, v.local.currentBase())
}

// CheckMayHaveBase returns why r could not serve as the volume's remote, or nil. It
// accepts a remote that cannot tell whether it has the base.
func (v *Volume) CheckMayHaveBase(ctx context.Context, r remote.Remote) error {
	return v.connection.checkMayHaveBase(ctx, r)
}

// CheckContinuesHistory is like CheckMayHaveBase, but requires proof if the volume is disowned or doubted.
func (v *Volume) CheckContinuesHistory(ctx context.Context, r remote.Remote) error {
	return v.connection.checkContinuesHistory(ctx, r)
}

// ConfirmBase asks the volume's remote whether it has the base. The answer can start
// or end a rejection. If there is no answer, the volume's state does not change.
func (v *Volume) ConfirmBase(ctx context.Context) error { return v.connection.confirmBase(ctx) }

// SetDoubted says whether the volume may have commits that its remote never had.
// While that is so, the remote must prove that it has them.
func (v *Volume) SetDoubted(doubted bool) { v.connection.doubted.Store(doubted) }

// Disowned reports whether the remote has said that it lacks the volume or its base.
func (v *Volume) Disowned() bool { return v.connection.disownedErr() != nil }

type provisionalKey struct{}

// Provisional marks a pull as going to a substitute for the volume's remote, such
// as a backup. A doubted volume asks no proof of a substitute, because its own
// remote must give that proof later.
func Provisional(ctx context.Context) context.Context {
	return context.WithValue(ctx, provisionalKey{}, true)
}

// IsProvisional reports whether ctx came from Provisional.
func IsProvisional(ctx context.Context) bool { return ctx.Value(provisionalKey{}) != nil }

// findCommit returns nil if r has the commit, and graft.ErrGone if r cannot tell.
func findCommit(ctx context.Context, r remote.Remote, commit graft.Snapshot) error {
	found, err := r.Snapshot(ctx, commit.Volume, graft.Point{LSN: commit.LSN})
	switch {
	case commit.LSN == 0:
		return err
	case errors.Is(err, graft.ErrNotFound):
		// Tell a missing volume from a missing commit.
		if _, err := r.Snapshot(ctx, commit.Volume, graft.Point{}); err != nil {
			return err
		}
	case err != nil || found == commit:
		return err
	}
	return fmt.Errorf("%w: it lacks this client's commit %d", graft.ErrDiverged, commit.LSN)
}

func (c *connection) checkMayHaveBase(ctx context.Context, r remote.Remote) error {
	if err := findCommit(ctx, r, c.local.currentBase()); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return nil
}

func (c *connection) checkContinuesHistory(ctx context.Context, r remote.Remote) error {
	if err := c.checkMayHaveBase(ctx, r); err != nil {
		return err
	}
	return c.proveHistoryIfNeeded(ctx, r)
}

func (c *connection) confirmBase(ctx context.Context) error {
	r, err := c.remote()
	if err != nil {
		return err
	}
	err = c.checkContinuesHistory(ctx, r)
	if err != nil && !remotestatus.IsDisowned(err) {
		return err
	}
	if err == nil {
		c.local.remoteStatus.ClearRejection(remotestatus.Fetching)
	}
	return c.recordOutcome(ctx, remotestatus.Pulling, err)
}

func (c *connection) needsProof() bool { return c.disownedErr() != nil || c.doubted.Load() }

// proveHistoryIfNeeded fails if the volume is disowned or doubted, and r does not
// show that it has the newest remote commit that this client knows.
func (c *connection) proveHistoryIfNeeded(ctx context.Context, r remote.Remote) error {
	if IsProvisional(ctx) {
		return c.disownedErr() // a substitute cannot end a rejection
	}
	if !c.needsProof() {
		return nil
	}
	if err := findCommit(ctx, r, c.local.tip()); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return remotestatus.ErrUnproven
}

// checkSameHistory fails if r might answer a read at that commit with the pages
// of another history.
func (c *connection) checkSameHistory(ctx context.Context, r remote.Remote, at graft.Snapshot) error {
	if !c.needsProof() {
		return nil
	}
	switch err := findCommit(ctx, r, at); {
	case errors.Is(err, graft.ErrGone):
		return remotestatus.ErrUnproven
	case remotestatus.IsDisowned(err):
		return nil // r can tell the histories apart, so it will not serve the wrong pages
	default:
		return err
	}
}
