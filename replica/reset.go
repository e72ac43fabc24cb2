package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

func (r *resolver) byReset(ctx context.Context, progress remote.Progress) (Saved, error) {
	l := r.local
	var fork *fork
	err := r.resolve(ctx, func(rem remote.Remote) error {
		pull, remoteData, err := r.planReset(ctx, rem)
		if err != nil {
			return err
		}
		defer func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			pull.staged.Clear()
		}()

		// save brings the fork up to the newest local commit. It may run several times.
		var savedLSN LSN
		save := func() error {
			if fork == nil {
				id := graft.NewVolumeID()
				fork, err = r.openFork(ctx, rem, id, resetForkName(l.currentName(), id))
				if errors.Is(err, graft.ErrDenied) && l.newestLSN() == 0 {
					return nil // a follower with a read-only token has no commit of its own to save
				} else if err != nil {
					return err
				}
			} else if savedLSN == l.newestLSN() {
				return nil
			}
			view, err := fork.save(ctx, progress)
			if err == nil {
				savedLSN = view.lsn
				view.Close()
			}
			return err
		}
		addFork := func() (*Volume, error) {
			if fork == nil {
				return nil, fmt.Errorf("%w: it takes no fork, in which to keep the journal", graft.ErrDenied)
			}
			return r.addVolume(ctx, Spec{Volume: fork.volume, Remote: rem})
		}
		return r.puller.switchTo(ctx, pull, Switch{Kind: Reset, Save: save, Apply: func() (*roaring.Bitmap, error) {
			if err := save(); err != nil {
				return nil, err
			}
			if err := r.host.get().MoveJournals(addFork); err != nil {
				return nil, err
			}
			return r.puller.recordSwitch(pull, discardLocalCommits, func() error {
				if l.lsn != savedLSN {
					return fmt.Errorf("%w by a program that is writing", ErrBlocked)
				}
				// Commits since planReset may have changed more pages.
				pull.Changed.Or(l.dirty)
				pull.Data = roaring.And(remoteData, pull.Changed)
				return nil
			})
		}})
	})
	if err != nil || fork == nil {
		return Saved{}, err
	}
	return fork.result(), nil
}

// resetForkName names the fork of a reset after its volume, the day and its own id.
func resetForkName(volume string, fork graft.VolumeID) string {
	const maxPrefix = 100
	id := fork.String()
	volume = cmp.Or(volume[:min(len(volume), maxPrefix)], "volume")
	return fmt.Sprintf("%s-reset-%s-%s", volume, time.Now().UTC().Format("20060102"), strings.ToLower(id[len(id)-6:]))
}

// planReset returns the graft from the newest local commit to the newest remote
// commit, and all the pages that are not holes in that remote commit.
func (r *resolver) planReset(ctx context.Context, rem remote.Remote) (pull *pendingPull, remoteData *roaring.Bitmap, err error) {
	l := r.local
	l.mu.Lock()
	base := l.base
	changed := l.dirty.Clone()
	present := l.present.Clone()
	disowned := l.remoteStatus.Rejections().Disowned() != nil
	l.mu.Unlock()
	head, err := rem.PullGraft(ctx, remote.PullRequest{From: graft.Snapshot{Volume: base.Volume}})
	if err != nil {
		return nil, nil, err
	}
	switch sinceBase, err := rem.PullGraft(ctx, remote.PullRequest{From: base, To: head.To.LSN}); {
	case err == nil && sinceBase.To == head.To && !disowned:
		changed.Or(sinceBase.Changed)
	case err == nil, errors.Is(err, graft.ErrDiverged), errors.Is(err, graft.ErrNotFound), errors.Is(err, graft.ErrInvalid):
		// The remote has another history, so any page may differ.
		changed = roaring.FastOr(changed, present, head.Data)
	default:
		return nil, nil, err
	}
	g := remote.Graft{To: head.To, Changed: changed, Data: roaring.And(head.Data, changed)}
	return &pendingPull{g, l.table.NewPinned()}, head.Data, nil
}
