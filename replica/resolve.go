package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/localpb"
	"graft/replica/internal/remotestatus"
)

// ResolveFork saves the local commits as a new volume with that name. This Volume
// is then a copy of the new volume.
func (v *Volume) ResolveFork(ctx context.Context, name string, progress remote.Progress) (Saved, error) {
	return v.resolver.byFork(ctx, name, progress)
}

// ResolveReset saves the local commits in a fork, and then switches this volume
// to the remote's newest commit.
func (v *Volume) ResolveReset(ctx context.Context, progress remote.Progress) (Saved, error) {
	return v.resolver.byReset(ctx, progress)
}

// ResolveMerge moves the local commits onto the remote's newest commit, if the
// two sides changed different pages and agree on the length.
func (v *Volume) ResolveMerge(ctx context.Context) error { return v.resolver.byMerge(ctx) }

// ErrUnmergeable says that a merge was refused.
var ErrUnmergeable = errors.New("cannot merge")

// A resolver ends a conflict or a rejection: by fork, by reset or by merge.
//
// Each way first does its work in the remote, which changes nothing on this
// client, and then takes effect with one record of the log. So after a crash the
// volume is either resolved or unchanged.
type resolver struct {
	client     remote.ClientID
	local      *localState
	base       baseLock
	host       *hostRef
	connection *connection
	reader     *reader
	puller     *puller
	// addVolume adds another volume to the store, with this volume's settings.
	addVolume func(context.Context, Spec) (*Volume, error)
}

// resolve does what the three ways have in common. It calls way with the
// baseLock held, after the outcome of every push is known.
func (r *resolver) resolve(ctx context.Context, way func(remote.Remote) error) error {
	l := r.local
	if l.fixed {
		return fmt.Errorf("%w: a mount of the past has nothing to resolve", graft.ErrInvalid)
	}
	if err := r.host.get().CommitFinished(); err != nil {
		return err
	}
	// The poll finds any conflict or rejection that this client has not seen yet.
	err := r.puller.poll(ctx, remote.PullRequest{})
	if err != nil && !remotestatus.IsDisowned(err) && !errors.Is(err, graft.ErrConflict) {
		return err
	}
	if err := r.base.acquire(ctx); err != nil {
		return err
	}
	defer r.base.release()
	l.mu.Lock()
	// A pending pull counts too, because a journal with a transaction in it
	// blocks a pull just as an unpushed commit does.
	needed := l.inConflictLocked() || l.remoteStatus.Rejections().Any() || l.pending != nil
	l.mu.Unlock()
	if !needed {
		return fmt.Errorf("%w: the volume is not in conflict; `graft fork` copies it", graft.ErrInvalid)
	}
	rem, err := r.connection.remote()
	if err != nil {
		return err
	}
	if err := way(rem); err != nil {
		return err
	}
	l.remoteStatus.Resolved()
	r.connection.saveRejections()
	l.pushWanted.raise()
	r.connection.changed.raise()
	return l.log.Sync()
}

func (r *resolver) byFork(ctx context.Context, name string, progress remote.Progress) (saved Saved, err error) {
	if err := remote.CheckName(name); err != nil {
		return saved, err
	}
	l := r.local
	err = r.resolve(ctx, func(rem remote.Remote) error {
		fork, err := r.openNamedFork(ctx, rem, name)
		if err != nil {
			return err
		}
		view, err := fork.save(ctx, progress)
		if err != nil {
			return err
		}
		defer view.Close()
		saved = fork.result()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.dropPendingLocked()
		return l.recordLocked(&localpb.Change{Kind: &localpb.Change_Forked{Forked: &localpb.Forked{
			Base: encodeSnapshot(fork.head), Name: name, Lsn: uint64(view.lsn), Since: pageset.Encode(view.changed),
		}}})
	})
	return saved, err
}

// openNamedFork logs a fork's id before it creates the fork. If an interrupted
// resolve has logged one for the same name, that fork may already own the name.
// So openNamedFork continues with it, unless it has been deleted.
func (r *resolver) openNamedFork(ctx context.Context, rem remote.Remote, name string) (*fork, error) {
	l := r.local
	l.mu.Lock()
	plan := l.forkPlan
	base := l.base
	l.mu.Unlock()
	var id graft.VolumeID
	if plan.GetName() == name && bytes.Equal(plan.GetBase(), base.Commit[:]) {
		if err := errors.Join(id.UnmarshalBinary(plan.GetId()), l.log.Sync()); err != nil {
			return nil, err
		}
		if f, err := r.openFork(ctx, rem, id, name); !errors.Is(err, graft.ErrDeleted) {
			return f, err
		}
	}
	id = graft.NewVolumeID()
	err := l.recordDurably(&localpb.Change{Kind: &localpb.Change_ForkPlan{
		ForkPlan: &localpb.ForkPlan{Id: id[:], Name: name, Base: base.Commit[:]},
	}})
	if err != nil {
		return nil, err
	}
	return r.openFork(ctx, rem, id, name)
}

func (r *resolver) byMerge(ctx context.Context) error {
	l := r.local
	return r.resolve(ctx, func(remote.Remote) error {
		l.mu.Lock()
		pending := l.pending
		refusal := l.checkMergeableLocked()
		l.mu.Unlock()
		if errors.Is(refusal, errOtherHistory) {
			return refusal
		}
		return r.puller.switchTo(ctx, pending, Switch{Kind: Merge, Refusal: refusal, Apply: func() (*roaring.Bitmap, error) {
			return r.puller.recordSwitch(pending, keepLocalCommits, l.checkMergeableLocked)
		}})
	})
}

var errOtherHistory = fmt.Errorf("%w: the remote does not continue this client's history; use --fork", ErrUnmergeable)

func (l *localState) checkMergeableLocked() error {
	p := l.pending
	switch {
	case p == nil || l.remoteStatus.Rejections().Disowned() != nil:
		return errOtherHistory
	case p.To.Length != l.length:
		return fmt.Errorf("%w: the length is %d bytes here and %d in the remote; use --fork or --reset", ErrUnmergeable, l.length, p.To.Length)
	case p.Changed.Intersects(l.dirty):
		both := roaring.And(p.Changed, l.dirty)
		return fmt.Errorf("%w: both sides changed the page at offset %d (clashes: %d); use --fork or --reset",
			ErrUnmergeable, pageset.Index(both.Minimum()).Offset(), both.GetCardinality())
	}
	return nil
}
