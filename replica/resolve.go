package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/localpb"
)

// Each way out of a conflict does its remote work first, which changes nothing
// here, and then takes effect with one record of the log. After a crash the
// volume is resolved, or as it was.

// resolve runs one way out, with the turn and with every push settled.
func (v *Volume) resolve(ctx context.Context, way func(remote.Remote) error) error {
	if v.fixed {
		return fmt.Errorf("%w: a mount of the past has nothing to resolve", graft.ErrInvalid)
	}
	if err := v.currentHost().Look(); err != nil {
		return err
	}
	// The poll finds a conflict or a refusal that nothing has met yet.
	err := v.poll(ctx, remote.PullRequest{})
	if err != nil && !isAny(err, disowned...) && !errors.Is(err, graft.ErrConflict) {
		return err
	}
	if err := v.turn.enter(ctx); err != nil {
		return err
	}
	defer v.turn.leave()
	v.mu.Lock()
	// A journal that holds a transaction keeps pulls back as a commit does.
	stuck := v.inConflictLocked() || v.link.verdict.rejects() || v.pending != nil
	v.mu.Unlock()
	if !stuck {
		return fmt.Errorf("%w: the volume is not in conflict; `graft fork` copies it", graft.ErrInvalid)
	}
	r, err := v.remote()
	if err == nil {
		err = way(r)
	}
	if err != nil {
		return err
	}
	v.mu.Lock()
	v.link.errs = [activities]error{}
	v.link.verdict.withdraw(refusalKinds...)
	v.mu.Unlock()
	v.saveVerdict()
	v.committed.raise()
	v.reconnected.raise()
	return v.Persist()
}

// ResolveFork makes the local commits a new volume, as which this one goes on.
func (v *Volume) ResolveFork(ctx context.Context, name string, progress remote.Progress) (saved Saved, err error) {
	if err := remote.CheckName(name); err != nil {
		return saved, err
	}
	err = v.resolve(ctx, func(r remote.Remote) error {
		fork, err := v.openNamedFork(ctx, r, name)
		if err != nil {
			return err
		}
		view, err := fork.save(ctx, progress)
		if err != nil {
			return err
		}
		defer view.Close()
		saved = fork.saved()
		v.mu.Lock()
		defer v.mu.Unlock()
		v.dropPendingLocked()
		return v.recordLocked(&localpb.Change{Kind: &localpb.Change_Forked{Forked: &localpb.Forked{
			Base: encodeSnapshot(fork.head), Name: name, Lsn: uint64(view.lsn), Since: pageset.Encode(view.changed),
		}}})
	})
	return saved, err
}

// openNamedFork goes on with the fork of an interrupted resolve, which may have
// claimed the name, unless that was deleted since.
func (v *Volume) openNamedFork(ctx context.Context, r remote.Remote, name string) (*fork, error) {
	v.mu.Lock()
	plan, base := v.forkPlan, v.base
	v.mu.Unlock()
	var id graft.VolumeID
	if plan.GetName() == name && bytes.Equal(plan.GetBase(), base.Commit[:]) {
		if err := errors.Join(id.UnmarshalBinary(plan.GetId()), v.Persist()); err != nil {
			return nil, err
		}
		if f, err := v.openFork(ctx, r, id, name); !errors.Is(err, graft.ErrDeleted) {
			return f, err
		}
	}
	id = graft.NewVolumeID()
	err := v.recordDurably(&localpb.Change{Kind: &localpb.Change_ForkPlan{
		ForkPlan: &localpb.ForkPlan{Id: id[:], Name: name, Base: base.Commit[:]},
	}})
	if err != nil {
		return nil, err
	}
	return v.openFork(ctx, r, id, name)
}

// ResolveReset saves the local commits in a fork, and goes back to the remote's
// newest commit.
func (v *Volume) ResolveReset(ctx context.Context, progress remote.Progress) (Saved, error) {
	var fork *fork
	err := v.resolve(ctx, func(r remote.Remote) error {
		p, all, err := v.resetTarget(ctx, r)
		if err != nil {
			return err
		}
		defer func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			p.staged.reset()
		}()
		var savedLSN LSN
		save := func() error {
			if fork == nil {
				id := graft.NewVolumeID()
				fork, err = v.openFork(ctx, r, id, resetName(v.Name(), id))
				if errors.Is(err, graft.ErrDenied) && v.NewestLSN() == 0 {
					return nil // a follower with a read token has no commit of its own to save
				} else if err != nil {
					return err
				}
			} else if savedLSN == v.NewestLSN() {
				return nil
			}
			view, err := fork.save(ctx, progress)
			if err == nil {
				savedLSN = view.lsn
				view.Close()
			}
			return err
		}
		return v.switchTo(ctx, p, Switch{Kind: Reset, Save: save, Apply: func() (*roaring.Bitmap, error) {
			if err := save(); err != nil {
				return nil, err
			}
			err := v.currentHost().MoveJournals(func() (*Volume, error) {
				if fork == nil {
					return nil, fmt.Errorf("%w: it takes no fork, in which to keep the journal", graft.ErrDenied)
				}
				return v.store.Add(ctx, Spec{Volume: fork.volume, Remote: r, Settings: v.Settings()})
			})
			if err != nil {
				return nil, err
			}
			return v.adopt(p, true, func() error {
				if v.lsn != savedLSN {
					return fmt.Errorf("%w by a program that is writing", ErrHeld)
				}
				p.Changed.Or(v.dirty)
				p.Data = roaring.And(all, p.Changed)
				return nil
			})
		}})
	})
	if err != nil || fork == nil {
		return Saved{}, err
	}
	return fork.saved(), nil
}

// resetName names the fork of a reset after its volume, the day and its own id.
func resetName(volume string, fork graft.VolumeID) string {
	const longest = 100
	id := fork.String()
	volume = cmp.Or(volume[:min(len(volume), longest)], "volume")
	return fmt.Sprintf("%s-reset-%s-%s", volume, time.Now().UTC().Format("20060102"), strings.ToLower(id[len(id)-6:]))
}

// resetTarget returns the way from the local commits to the remote's newest,
// and all the pages that hold data there.
func (v *Volume) resetTarget(ctx context.Context, r remote.Remote) (*pending, *roaring.Bitmap, error) {
	v.mu.Lock()
	base, changed, present := v.base, v.dirty.Clone(), v.present.Clone()
	foreign := v.link.verdict.disowns()
	v.mu.Unlock()
	whole, err := r.PullGraft(ctx, remote.PullRequest{From: graft.Snapshot{Volume: base.Volume}})
	if err != nil {
		return nil, nil, err
	}
	switch since, err := r.PullGraft(ctx, remote.PullRequest{From: base, To: whole.To.LSN}); {
	case err == nil && since.To == whole.To && !foreign:
		changed.Or(since.Changed)
	case err == nil || isAny(err, graft.ErrDiverged, graft.ErrNotFound, graft.ErrInvalid):
		changed = roaring.FastOr(changed, present, whole.Data) // another history: no page can be trusted
	default:
		return nil, nil, err
	}
	g := remote.Graft{To: whole.To, Changed: changed, Data: roaring.And(whole.Data, changed)}
	return &pending{g, pageMap{files: &v.files}}, whole.Data, nil
}

// ResolveMerge moves the local commits onto the remote's newest, if the two
// sides changed different pages and agree on the length.
func (v *Volume) ResolveMerge(ctx context.Context) error {
	return v.resolve(ctx, func(remote.Remote) error {
		v.mu.Lock()
		p := v.pending
		refusal, foreign := v.checkMergeLocked(), v.link.verdict.disowns()
		v.mu.Unlock()
		if p == nil || foreign {
			return refusal
		}
		return v.switchTo(ctx, p, Switch{Kind: Merge, Refusal: refusal, Apply: func() (*roaring.Bitmap, error) {
			return v.adopt(p, false, v.checkMergeLocked)
		}})
	})
}

// ErrUnmergeable is why a merge was refused.
var ErrUnmergeable = errors.New("cannot merge")

func (v *Volume) checkMergeLocked() error {
	p := v.pending
	switch {
	case p == nil || v.link.verdict.disowns():
		return fmt.Errorf("%w: the remote does not continue this client's history; use --fork", ErrUnmergeable)
	case p.To.Length != v.length:
		return fmt.Errorf("%w: the length is %d bytes here and %d in the remote; use --fork or --reset", ErrUnmergeable, v.length, p.To.Length)
	case p.Changed.Intersects(v.dirty):
		both := roaring.And(p.Changed, v.dirty)
		return fmt.Errorf("%w: both sides changed the page at offset %d (clashes: %d); use --fork or --reset",
			ErrUnmergeable, pageset.Index(both.Minimum()).Offset(), both.GetCardinality())
	}
	return nil
}
