package replica

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/remote"
)

// Below its floor, a remote cannot tell its own commits from those of another
// history, and answers as if they were its own. That is good enough for a client
// that has slept. Once the remote has disowned a volume, only proof will do.

// errUnproven is the answer of such a remote.
var errUnproven = fmt.Errorf("%w, or may have: it was not known to have this client's newest commit, and a checkpoint has since passed that commit; only `graft resolve` ends this", graft.ErrDiverged)

// Accepts reports why r could not serve as the volume's remote.
func (v *Volume) Accepts(ctx context.Context, r remote.Remote) error {
	if err := v.ShowsBase(ctx, r); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return nil
}

// ShowsBase returns nil if r has the volume's base, and graft.ErrGone if r cannot tell.
func (v *Volume) ShowsBase(ctx context.Context, r remote.Remote) error {
	v.mu.Lock()
	base := v.base
	v.mu.Unlock()
	return findCommit(ctx, r, base)
}

// Continues is Accepts that wants proof, if the volume is disowned.
func (v *Volume) Continues(ctx context.Context, r remote.Remote) error {
	if err := v.Accepts(ctx, r); err != nil {
		return err
	}
	return v.proveIfDisowned(ctx, r)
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
	err = v.Continues(ctx, r)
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

// SetDoubted says whether the volume may have commits that its remote never had.
// While it may, the remote must prove that it has them, as after a rejection.
func (v *Volume) SetDoubted(doubted bool) { v.doubted.Store(doubted) }

type provisional struct{}

// Provisional marks a pull that goes to a stand-in for the remote. Doubt asks no
// proof of that, as the remote itself must give it later.
func Provisional(ctx context.Context) context.Context {
	return context.WithValue(ctx, provisional{}, true)
}

// IsProvisional reports whether ctx came from Provisional.
func IsProvisional(ctx context.Context) bool { return ctx.Value(provisional{}) != nil }

// proveIfDisowned fails if the volume is disowned or doubted, and the remote does
// not show that it has this client's history.
func (v *Volume) proveIfDisowned(ctx context.Context, r remote.Remote) error {
	if IsProvisional(ctx) {
		return v.disownedBy() // a stand-in cannot end a rejection
	}
	if !v.needsProof() {
		return nil
	}
	if err := findCommit(ctx, r, v.tip()); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return errUnproven
}

func (v *Volume) needsProof() bool { return v.Disowned() || v.doubted.Load() }

// Disowned reports whether the remote has said that it lacks the volume or its base.
func (v *Volume) Disowned() bool { return v.disownedBy() != nil }

// disownedBy returns the error with which it said so, or nil.
func (v *Volume) disownedBy() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.link.verdict.first(disowned...)
}

// shareDoubt tells the volume's fixed copies that the remote has disowned it. They
// never poll, and so would not learn that. The caller holds no lock.
func (v *Volume) shareDoubt() {
	if !v.Disowned() {
		return
	}
	id := v.ID()
	for _, other := range v.store.all() {
		if other.fixed && other.ID() == id {
			other.SetDoubted(true)
		}
	}
}

// checkSameHistory fails if the remote might answer a read at that commit with
// the pages of another history.
func (v *Volume) checkSameHistory(ctx context.Context, r remote.Remote, at graft.Snapshot) error {
	if !v.needsProof() {
		return nil
	}
	switch err := findCommit(ctx, r, at); {
	case errors.Is(err, graft.ErrGone):
		return errUnproven
	case isAny(err, disowned...):
		return nil // the remote can tell, so it serves no page of another history
	default:
		return err
	}
}
