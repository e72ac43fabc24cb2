package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cenkalti/backoff/v5"

	"graft"
	"graft/remote"
)

// An activity is one kind of exchange with the remote. Each has its own last
// error, as a token may allow one and not another.
type activity int

const (
	pushing activity = iota
	pulling
	fetching
	activities
)

// A link is what a volume knows of its remote. The volume's mu guards it.
type link struct {
	remote  remote.Remote
	errs    [activities]error
	fetched int64 // bytes downloaded
	gaveUp  giveUps
	verdict verdict
}

// note keeps the outcome of a call, unless the caller gave up on it.
func (l *link) note(ctx context.Context, a activity, err error) {
	if err != nil && ctx.Err() != nil {
		return
	}
	l.errs[a] = err
	l.verdict.note(a, err)
	if err != nil {
		return
	}
	for other := pulling; other < activities; other++ {
		if errors.Is(l.errs[other], graft.ErrUnavailable) {
			l.errs[other] = nil
		}
	}
}

func (l *link) has(kinds ...error) bool {
	for _, err := range l.errs {
		if isAny(err, kinds...) {
			return true
		}
	}
	return false
}

func isAny(err error, kinds ...error) bool {
	for _, kind := range kinds {
		if errors.Is(err, kind) {
			return true
		}
	}
	return false
}

// lastError returns what most needs a person's attention, or nil.
func (l *link) lastError() error {
	if refused := cmp.Or(l.verdict.first(disowned...), l.verdict.first(refusalKinds...)); refused != nil {
		return refused
	}
	for _, err := range l.errs {
		if err != nil && !isAny(err, refusalKinds...) {
			return err
		}
	}
	return nil
}

// SetRemote gives the volume its remote, or a new connection to it.
func (v *Volume) SetRemote(r remote.Remote) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.link.remote != nil {
		v.link.verdict.withdraw(graft.ErrDenied, graft.ErrUnsupported)
	}
	v.link.remote, v.link.errs = r, [activities]error{}
	v.reconnected.raise()
}

func (v *Volume) remote() (remote.Remote, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.unusable != nil {
		return nil, v.unusable
	}
	if v.link.remote == nil {
		return nil, fmt.Errorf("%w: the volume has no connection to it", graft.ErrUnavailable)
	}
	return v.link.remote, nil
}

// noted keeps the outcome of a call for Status, and returns it.
func (v *Volume) noted(ctx context.Context, a activity, err error) error {
	v.mu.Lock()
	if !errors.Is(err, graft.ErrConflict) {
		v.link.note(ctx, a, err)
	} else {
		v.link.note(ctx, a, nil)
	}
	v.mu.Unlock()
	v.saveVerdict()
	v.shareDoubt()
	return err
}

// newBackoff returns a source of growing waits. Their jitter comes from the
// clock, so that a simulated one replays it.
func newBackoff(longest time.Duration) func() time.Duration {
	waits := &backoff.ExponentialBackOff{InitialInterval: 50 * time.Millisecond, Multiplier: 1.6, MaxInterval: longest}
	return func() time.Duration {
		jitter := rand.New(rand.NewPCG(uint64(time.Now().UnixNano()), 0)).Float64()
		return time.Duration(float64(waits.NextBackOff()) * (0.7 + 0.6*jitter))
	}
}
