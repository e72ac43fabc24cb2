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
	// dirPatience is as long as the two tries of a request to a bucket.
	dirPatience = 2 * transport.Patience
	// A file system shows no progress within a call, so a call gets more time for
	// its bytes, at this rate.
	slowestBytesPerSecond = 64 << 10
	// maxOverdue bounds the threads that a hung file system holds.
	maxOverdue = 256
	// maxCongested is how much longer a call may wait behind slow ones.
	maxCongested = 2 * time.Minute
)

// A deadline gives up calls to a file system that hangs, as NFS does while its
// server is away. Nothing can end such a call, so it is left to its goroutine.
type deadline struct {
	root     string
	patience time.Duration
	overdue  atomic.Int32
	// congested is when a call last moved its bytes, but slowly.
	congested atomic.Pointer[time.Time]
}

// within returns the result of a call that moves size bytes, unless ctx ends or
// the time runs out first. The call's own context then ends, and it must not
// touch the caller's memory any more.
func within[T any](ctx context.Context, d *deadline, size int, call func(context.Context) (T, error)) (T, error) {
	var none T
	if err := ctx.Err(); err != nil {
		return none, err
	}
	if d.overdue.Load() >= maxOverdue {
		return none, d.errHung(d.patience)
	}
	limit := d.patience + time.Duration(size/slowestBytesPerSecond)*time.Second
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	timer := time.AfterFunc(limit, func() {
		d.overdue.Add(1)
		d.awaitSilence(callCtx)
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
		if err == nil && size > 0 && time.Since(began) > d.patience/10 {
			d.congested.Store(new(time.Now()))
		}
		if !timer.Stop() {
			d.overdue.Add(-1)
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
		return none, ctx.Err()
	}
	return none, d.errHung(limit)
}

// awaitSilence waits while slow calls go on ending, as calls share one link.
func (d *deadline) awaitSilence(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, maxCongested)
	defer cancel()
	for last := d.congested.Load(); last != nil && time.Since(*last) < d.patience; last = d.congested.Load() {
		select {
		case <-time.After(d.patience - time.Since(*last)):
		case <-ctx.Done():
			return
		}
	}
}

// run is within for a call that has no result.
func (d *deadline) run(ctx context.Context, size int, call func(context.Context) error) error {
	_, err := within(ctx, d, size, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
	return err
}

func (d *deadline) errHung(limit time.Duration) error {
	return fmt.Errorf("%w: the file system of %s: %w for %s", graft.ErrUnavailable, d.root, transport.ErrStalled, limit)
}
