package objstore

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"graft"
	"graft/internal/transport"
)

const (
	// dirTimeout is as long as the two attempts that a stalled S3 request gets.
	dirTimeout = 2 * transport.StallTimeout
	// A file system shows no progress during a call. So a call gets extra time for its
	// bytes, as if they moved at this rate.
	slowestBytesPerSecond = 64 << 10
	// maxOverdue limits how many threads can be stuck in a hung file system. At the limit,
	// new calls fail at once.
	maxOverdue = 256
	// maxCongestionWait is how much extra time a call may get while other, slow calls make
	// progress.
	maxCongestionWait = 2 * time.Minute
)

// An fsTimeout abandons calls to a file system that hangs, as NFS does while its server
// is down. Such a call cannot be interrupted. So each call runs in its own goroutine,
// which stays behind when the time is up.
type fsTimeout struct {
	root    string        // for error messages
	base    time.Duration // the timeout of a call that moves no bytes
	overdue atomic.Int32  // calls that are still running after their timeout
	// lastSlowProgress is when a slow read or write last succeeded.
	lastSlowProgress atomic.Pointer[time.Time]
}

// callWithTimeout runs call, which reads or writes size bytes, and returns its result.
// If ctx ends or the time runs out first, it cancels call's context and returns at
// once. After that, call must not touch the caller's memory.
func callWithTimeout[T any](ctx context.Context, t *fsTimeout, size int, call func(context.Context) (T, error)) (T, error) {
	var zero T
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	if t.overdue.Load() >= maxOverdue {
		return zero, t.errHung(t.base)
	}
	limit := t.base + time.Duration(size/slowestBytesPerSecond)*time.Second
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	timer := time.AfterFunc(limit, func() {
		t.overdue.Add(1)
		t.waitWhileCongested(callCtx)
		cancel()
	})
	var (
		value T
		err   error
	)
	done := make(chan struct{})
	go func() {
		began := time.Now()
		value, err = call(callCtx)
		if err == nil && size > 0 && time.Since(began) > t.base/10 {
			t.lastSlowProgress.Store(new(time.Now()))
		}
		if !timer.Stop() {
			t.overdue.Add(-1)
		}
		close(done)
	}()
	select {
	case <-done:
		if callCtx.Err() == nil {
			return value, err
		}
	case <-callCtx.Done():
	}
	if ctx.Err() != nil {
		return zero, ctx.Err()
	}
	return zero, t.errHung(limit)
}

// waitWhileCongested waits for as long as other slow calls keep succeeding. All calls
// share one network, so an overdue call may only be queued behind them.
func (t *fsTimeout) waitWhileCongested(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, maxCongestionWait)
	defer cancel()
	for last := t.lastSlowProgress.Load(); last != nil && time.Since(*last) < t.base; last = t.lastSlowProgress.Load() {
		select {
		case <-time.After(t.base - time.Since(*last)):
		case <-ctx.Done():
			return
		}
	}
}

// run is callWithTimeout for a call that returns only an error.
func (t *fsTimeout) run(ctx context.Context, size int, call func(context.Context) error) error {
	_, err := callWithTimeout(ctx, t, size, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
	return err
}

func (t *fsTimeout) errHung(limit time.Duration) error {
	return fmt.Errorf("%w: the file system of %s: %w for %s", graft.ErrUnavailable, t.root, transport.ErrStalled, limit)
}
