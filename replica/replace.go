package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

const (
	// replacePatience is how long Replace tries to find programs between two transactions.
	replacePatience = 5 * time.Second
	// longestHold is how long they then wait for a remote that fails midway.
	longestHold = 2 * time.Minute
)

// A Replacement is a commit that is made in the remote, and not by a program.
type Replacement struct {
	// Remote, if not nil, takes the commit in place of the volume's own. It may be
	// another way to the same store, or a copy of it.
	Remote remote.Remote
	// Base is the remote commit that it was prepared on.
	Base graft.Snapshot
	// FirstPage returns page 0 of the new content.
	FirstPage func() ([]byte, error)
	// Staged, if not nil, has pages of the new content.
	Staged *Staging
	// Commit makes the commit on head, which is Base or a later commit of this client.
	Commit func(ctx context.Context, r remote.Remote, head graft.Snapshot) (graft.Snapshot, error)
}

// ErrOvertaken is the error of a Replacement whose base another client has followed.
var ErrOvertaken = errors.New("another client has committed meanwhile")

// ErrElsewhere says that a commit is not in the volume's own remote.
var ErrElsewhere = errors.New("the commit went to another store")

// Replace holds programs off, pushes what they have committed, makes the
// replacement's commit, and shows it. So no local commit can be left on an older
// base. If it returns no commit and ErrHeld or ErrOvertaken, nothing was changed.
func (v *Volume) Replace(ctx context.Context, rep Replacement) (made graft.Snapshot, err error) {
	for giveUp := time.Now().Add(replacePatience); ; {
		// This leaves little to push while programs wait.
		if err := v.Push(ctx, nil); err != nil {
			return made, err
		}
		made, err = v.tryReplace(ctx, rep)
		if made.LSN != 0 || !errors.Is(err, ErrHeld) || time.Now().After(giveUp) || !sleep(ctx, heldRetry) {
			return made, err
		}
	}
}

func (v *Volume) tryReplace(ctx context.Context, rep Replacement) (made graft.Snapshot, err error) {
	own, err := v.remote()
	if err != nil {
		return made, err
	}
	r := cmp.Or(rep.Remote, own)
	if err := v.turn.enter(ctx); err != nil {
		return made, err
	}
	defer v.turn.leave()
	err = v.currentHost().Switch(ctx, &Switch{
		Kind:      Replace,
		FirstPage: rep.FirstPage,
		Apply: func() (*roaring.Bitmap, error) {
			head, err := v.prepareReplace(ctx, r, rep.Base)
			if err != nil {
				return nil, err
			}
			// From here on, giving up would leave programs on the old content.
			held, cancel := context.WithCancel(context.WithoutCancel(ctx))
			defer cancel()
			defer context.AfterFunc(ctx, func() { time.AfterFunc(replacePatience, cancel) })()
			err = insist(held, func() (err error) {
				made, err = rep.Commit(held, r, head)
				return err
			})
			if err != nil {
				return nil, err
			}
			if rep.Remote != nil {
				if err := insist(held, func() error { return checkHas(held, own, made) }); err != nil {
					return nil, err
				}
			}
			return v.follow(held, own, made, rep.Staged)
		},
	})
	return made, err
}

// prepareReplace pushes, and returns the remote commit to replace. The caller
// has the turn, and programs are held off.
func (v *Volume) prepareReplace(ctx context.Context, r remote.Remote, base graft.Snapshot) (head graft.Snapshot, err error) {
	v.mu.Lock()
	busy := !v.txn.empty() || v.prepared != nil
	v.mu.Unlock()
	if busy {
		return head, fmt.Errorf("%w by writes that are not committed yet", ErrHeld)
	}
	if err := v.pushInTurn(ctx, v.NewestLSN()); err != nil {
		return head, err
	}
	if head, err = r.Snapshot(ctx, base.Volume, graft.Point{}); err != nil || head == base {
		return head, err
	}
	since, err := r.PullCommits(ctx, base.Volume, base.LSN+1, head.LSN)
	for _, c := range since {
		if c.Client != v.store.client {
			return head, ErrOvertaken
		}
	}
	return head, err
}

// RemoteHas returns ErrElsewhere if the volume's remote lacks the commit. One
// below the floor passes.
func (v *Volume) RemoteHas(ctx context.Context, commit graft.Snapshot) error {
	r, err := v.remote()
	if err != nil || commit.LSN == 0 {
		return err
	}
	if err := checkHas(ctx, r, commit); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return nil
}

func checkHas(ctx context.Context, r remote.Remote, commit graft.Snapshot) error {
	found, err := r.Snapshot(ctx, commit.Volume, graft.Point{LSN: commit.LSN})
	if err == nil && found != commit || isAny(err, disowned...) {
		return ErrElsewhere
	}
	return err
}

// follow makes a remote commit the base.
func (v *Volume) follow(ctx context.Context, r remote.Remote, to graft.Snapshot, staged *Staging) (*roaring.Bitmap, error) {
	var g remote.Graft
	err := insist(ctx, func() (err error) {
		g, err = r.PullGraft(ctx, remote.PullRequest{From: v.tip(), To: to.LSN})
		return err
	})
	if err != nil {
		return nil, err
	}
	v.mu.Lock()
	v.extendPendingLocked(g)
	p := v.pending
	if staged != nil {
		staged.moveLocked(p)
	}
	v.mu.Unlock()
	if err := insist(ctx, func() error { return v.stageIfWhole(ctx, p) }); err != nil {
		return nil, err
	}
	return v.adopt(p, false, v.judgeLocked)
}

// insist repeats a call through an outage.
func insist(ctx context.Context, call func() error) error {
	giveUp, retry := time.Now().Add(longestHold), newBackoff(time.Second)
	for {
		if err := call(); !errors.Is(err, graft.ErrUnavailable) || time.Now().After(giveUp) || !sleep(ctx, retry()) {
			return err
		}
	}
}
