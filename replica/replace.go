package replica

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/retry"
	"graft/remote"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/remotestatus"
)

const (
	// replaceTimeout is how long Replace tries to find a moment between the
	// programs' transactions. It is also how long a Replace that has begun its
	// commit goes on after it is cancelled.
	replaceTimeout = 5 * time.Second
	// replaceOutageTimeout is how long each step after that moment waits for an
	// unavailable remote, while programs are locked out.
	replaceOutageTimeout = 2 * time.Minute
)

// A Replacement is a commit that is made directly in the remote, as by a restore
// or an import, instead of by a program's writes.
type Replacement struct {
	// Remote, if not nil, receives the commit instead of the volume's own remote.
	// It may turn out to be the same store, or only a copy of it.
	Remote remote.Remote
	// Base is the remote commit that the replacement was prepared on.
	Base graft.Snapshot
	// FirstPage returns page 0 of the new content.
	FirstPage func() ([]byte, error)
	// Staged, if not nil, has pages of the new content.
	Staged *Staging
	// Commit makes the commit on head, which is Base or a later commit of this client.
	Commit func(ctx context.Context, r remote.Remote, head graft.Snapshot) (graft.Snapshot, error)
}

// ErrConcurrentCommit says that another client has committed after a Replacement's base.
var ErrConcurrentCommit = errors.New("another client has committed meanwhile")

// ErrOtherStore says that a commit is not in the volume's own remote.
var ErrOtherStore = errors.New("the commit went to another store")

// Replace locks programs out, pushes what they have committed, makes the
// replacement's commit, and switches to it. So no local commit can be left on an
// older base. If it returns no commit and ErrBlocked or ErrConcurrentCommit, it
// has changed nothing.
func (v *Volume) Replace(ctx context.Context, rep Replacement) (graft.Snapshot, error) {
	return v.replacer.replace(ctx, rep)
}

// CheckRemoteHas returns ErrOtherStore if the volume's remote lacks the commit. It
// returns nil for a commit below the floor, which the remote cannot check.
func (v *Volume) CheckRemoteHas(ctx context.Context, commit graft.Snapshot) error {
	r, err := v.connection.remote()
	if err != nil || commit.LSN == 0 {
		return err
	}
	if err := checkHasCommit(ctx, r, commit); !errors.Is(err, graft.ErrGone) {
		return err
	}
	return nil
}

// A replacer carries out Replacements.
type replacer struct {
	client     remote.ClientID
	local      *localState
	base       baseLock
	host       *hostRef
	connection *connection
	pusher     *pusher
	puller     *puller
	space      *diskspace.Monitor
	cacheSize  *atomic.Int64
}

func (r *replacer) replace(ctx context.Context, rep Replacement) (made graft.Snapshot, err error) {
	deadline := time.Now().Add(replaceTimeout)
	for range retry.Attempts(ctx, blockedBackoff) {
		// Push first, so that little is left to push while programs are locked out.
		if err := r.pusher.pushFinished(ctx, nil); err != nil {
			return made, err
		}
		made, err = r.tryOnce(ctx, rep)
		if made.LSN != 0 || !errors.Is(err, ErrBlocked) || time.Now().After(deadline) {
			break
		}
	}
	return made, err
}

func (r *replacer) tryOnce(ctx context.Context, rep Replacement) (made graft.Snapshot, err error) {
	own, err := r.connection.remote()
	if err != nil {
		return made, err
	}
	target := cmp.Or(rep.Remote, own)
	if err := r.base.acquire(ctx); err != nil {
		return made, err
	}
	defer r.base.release()
	err = r.host.get().Switch(ctx, &Switch{
		Kind:      Replace,
		FirstPage: rep.FirstPage,
		Apply: func() (*roaring.Bitmap, error) {
			head, err := r.pushAndFindHead(ctx, target, rep.Base)
			if err != nil {
				return nil, err
			}
			// Stopping after this point would leave programs on the old content, so
			// a cancellation takes effect only after a delay.
			finishCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
			defer cancel()
			defer context.AfterFunc(ctx, func() { time.AfterFunc(replaceTimeout, cancel) })()
			err = retryDuringOutage(finishCtx, func() (err error) {
				made, err = rep.Commit(finishCtx, target, head)
				return err
			})
			if err != nil {
				return nil, err
			}
			if rep.Remote != nil {
				if err := retryDuringOutage(finishCtx, func() error { return checkHasCommit(finishCtx, own, made) }); err != nil {
					return nil, err
				}
			}
			return r.pullCommit(finishCtx, own, made, rep.Staged)
		},
	})
	return made, err
}

// pushAndFindHead pushes, and returns the remote commit to build on. The caller
// holds the baseLock, and programs are locked out.
func (r *replacer) pushAndFindHead(ctx context.Context, rem remote.Remote, base graft.Snapshot) (head graft.Snapshot, err error) {
	r.local.mu.Lock()
	err = r.local.checkNothingUncommittedLocked()
	r.local.mu.Unlock()
	if err != nil {
		return head, err
	}
	if err := r.pusher.pushWithBaseLock(ctx, r.local.newestLSN()); err != nil {
		return head, err
	}
	head, err = rem.Snapshot(ctx, base.Volume, graft.Point{})
	if err != nil || head == base {
		return head, err
	}
	since, err := rem.PullCommits(ctx, base.Volume, base.LSN+1, head.LSN)
	for _, c := range since {
		if c.Client != r.client {
			return head, ErrConcurrentCommit
		}
	}
	return head, err
}

// pullCommit makes a remote commit the base, and returns the pages that changed.
func (r *replacer) pullCommit(ctx context.Context, rem remote.Remote, to graft.Snapshot, staged *Staging) (*roaring.Bitmap, error) {
	l := r.local
	var g remote.Graft
	err := retryDuringOutage(ctx, func() (err error) {
		g, err = rem.PullGraft(ctx, remote.PullRequest{From: l.tip(), To: to.LSN})
		return err
	})
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	r.puller.extendPending(g)
	pending := l.pending
	if staged != nil {
		staged.moveTo(pending)
	}
	l.mu.Unlock()
	if err := retryDuringOutage(ctx, func() error { return r.puller.stageAllIfHydrated(ctx, pending) }); err != nil {
		return nil, err
	}
	return r.puller.recordSwitch(pending, keepLocalCommits, l.checkConflictLocked)
}

func checkHasCommit(ctx context.Context, r remote.Remote, commit graft.Snapshot) error {
	found, err := r.Snapshot(ctx, commit.Volume, graft.Point{LSN: commit.LSN})
	if err == nil && found != commit || remotestatus.IsDisowned(err) {
		return ErrOtherStore
	}
	return err
}

// retryDuringOutage repeats a call while the remote is unavailable, for up to replaceOutageTimeout.
func retryDuringOutage(ctx context.Context, call func() error) error {
	_, err := retry.ThroughOutage(ctx, outageBackoff, replaceOutageTimeout, func() (struct{}, error) { return struct{}{}, call() })
	return err
}
