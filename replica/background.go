package replica

import (
	"context"
	"errors"
	"sync"
	"time"

	"graft"
	"graft/remote"
)

// The longest waits between tries.
const (
	outageRetry    = 3 * time.Second
	rejectionRetry = 30 * time.Second
	holdRetry      = time.Second
)

// SyncOptions say what a volume does in the background.
type SyncOptions struct {
	Push, Pull bool
	// PushInterval is the least time between two pushes.
	PushInterval time.Duration
	// Poll is how often a store is asked for news; zero suits its kind.
	Poll time.Duration
}

// Sync replaces the volume's background work. The zero options stop it.
func (v *Volume) Sync(opts SyncOptions) {
	v.loopsMu.Lock()
	defer v.loopsMu.Unlock()
	if v.stopLoops != nil {
		v.stopLoops()
	}
	var loops []func(context.Context)
	if opts.Push && !v.fixed {
		loops = append(loops, func(ctx context.Context) { v.pushLoop(ctx, opts.PushInterval) })
	}
	if opts.Pull && !v.fixed {
		loops = append(loops, func(ctx context.Context) { v.pollLoop(ctx, opts.Poll) }, v.applyLoop)
	}
	v.stopLoops = start(v.ctx, loops...)
}

// start runs the loops, and returns what ends them and waits for them.
func start(ctx context.Context, loops ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	for _, loop := range loops {
		running.Go(func() { loop(ctx) })
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// A retrier spaces the tries of a loop, and logs each new kind of failure once.
type retrier struct {
	v    *Volume
	what string
	next func() time.Duration
	last string
}

// delay returns how long to wait after an outcome.
func (r *retrier) delay(err error) time.Duration {
	if err == nil {
		r.next, r.last = nil, ""
		return 0
	}
	if r.next == nil {
		r.next = newBackoff(rejectionRetry)
	}
	if text := err.Error(); text != r.last && !isAny(err, context.Canceled, ErrHeld) {
		r.last = text
		r.v.store.logger.Warn(r.what+" failed", "volume", r.v.ID(), "err", err)
	}
	switch {
	case errors.Is(err, ErrHeld):
		return min(r.next(), holdRetry)
	case errors.Is(err, graft.ErrUnavailable):
		return min(r.next(), outageRetry)
	}
	return r.next()
}

func (v *Volume) pushLoop(ctx context.Context, interval time.Duration) {
	retry := retrier{v: v, what: "push"}
	var last time.Time
	for ctx.Err() == nil {
		if done, err := v.hasPushed(v.NewestLSN()); done || err != nil {
			v.committed.wait(ctx, 0)
			continue
		}
		// Busy volumes push on the same beat, and so share their segments.
		now := time.Now()
		if due := last.Add(interval); now.Before(due) {
			if now = due.Truncate(interval); now.Before(due) {
				now = now.Add(interval)
			}
			if !sleep(ctx, min(time.Until(now), 2*interval)) {
				return
			}
			if done, _ := v.hasPushed(v.NewestLSN()); done {
				continue // a command has pushed meanwhile
			}
		}
		last = now
		if delay := retry.delay(v.push(ctx, v.NewestLSN(), nil)); delay > 0 {
			v.reconnected.wait(ctx, delay)
			last = time.Time{}
		}
	}
}

func (v *Volume) pollLoop(ctx context.Context, poll time.Duration) {
	retry := retrier{v: v, what: "pull"}
	req := remote.PullRequest{Wait: longPoll, Poll: poll}
	for ctx.Err() == nil {
		v.mu.Lock()
		// What the other side has changed tells whether a merge can work.
		stopped := v.inConflictLocked() && v.pending != nil
		v.mu.Unlock()
		if stopped {
			sleep(ctx, 100*time.Millisecond)
			continue
		}
		req.Wait = longPoll
		if retry.last != "" {
			req.Wait = 0 // to learn at once that the remote is back
		}
		if delay := retry.delay(v.poll(ctx, req)); delay > 0 {
			sleep(ctx, min(delay, outageRetry))
		}
	}
}

func (v *Volume) applyLoop(ctx context.Context) {
	retry := retrier{v: v, what: "applying a pull"}
	for delay := time.Nanosecond; v.pullable.wait(ctx, delay); {
		v.mu.Lock()
		idle := v.pending == nil || v.conflict
		v.mu.Unlock()
		if delay = 0; !idle {
			delay = retry.delay(v.applyPending(ctx))
		}
	}
}
