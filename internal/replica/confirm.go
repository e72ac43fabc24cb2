package replica

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/internal/remote"
)

// Below its floor, a remote cannot tell its own commits from those of another
// history, and answers as if they were its own. That is good enough for a client
// that has slept. Once the remote has disowned a volume, only proof will do.

// Accepts reports why r could not serve as the volume's remote.
func (v *Volume) Accepts(ctx context.Context, r remote.Remote) error {
	v.mu.Lock()
	base := v.base
	v.mu.Unlock()
	if err := findCommit(ctx, r, base); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return nil
}

// findCommit returns nil if r has the commit, and graft.ErrGone if r cannot tell.
func findCommit(ctx context.Context, r remote.Remote, commit graft.Snapshot) error {
	found, err := r.Snapshot(ctx, commit.Volume, graft.Point{LSN: commit.LSN})
	switch {
	case commit.LSN == 0:
		return err
	case errors.Is(err, graft.ErrNotFound):
		if _, err := r.Snapshot(ctx, commit.Volume, graft.Point{}); err != nil {
			return err
		}
	case err != nil || found == commit:
		return err
	}
	return fmt.Errorf("%w: it lacks this client's commit %d", graft.ErrDiverged, commit.LSN)
}

// Confirm asks the remote whether it has the volume's base. The answer can begin
// or end a rejection. No answer leaves the volume's state as it is.
func (v *Volume) Confirm(ctx context.Context) error {
	r, err := v.remote()
	if err != nil {
		return err
	}
	if err = v.Accepts(ctx, r); err == nil {
		err = v.proveIfDisowned(ctx, r)
	}
	if err != nil && !isAny(err, disowned...) {
		return err
	}
	if err == nil {
		v.mu.Lock()
		v.link.verdict.refusals[fetching] = refusal{}
		v.mu.Unlock()
	}
	return v.noted(ctx, pulling, err)
}

// proveIfDisowned fails if the remote has disowned the volume, and does not show
// that it has this client's history again.
func (v *Volume) proveIfDisowned(ctx context.Context, r remote.Remote) error {
	v.mu.Lock()
	refused := v.link.verdict.first(disowned...)
	tip := v.tipLocked()
	v.mu.Unlock()
	if refused == nil {
		return nil
	}
	if err := findCommit(ctx, r, tip); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return refused
}

// checkSameHistory fails if the remote might answer a read at that commit with
// the pages of another history.
func (v *Volume) checkSameHistory(ctx context.Context, r remote.Remote, at graft.Snapshot) error {
	v.mu.Lock()
	refused := v.link.verdict.first(graft.ErrDiverged, graft.ErrDeleted)
	v.mu.Unlock()
	if refused == nil {
		return nil
	}
	switch err := findCommit(ctx, r, at); {
	case errors.Is(err, graft.ErrGone):
		return refused
	case isAny(err, disowned...):
		return nil // the read fails likewise, unless a command has sent it to a backup
	default:
		return err
	}
}
