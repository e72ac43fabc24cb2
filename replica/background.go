package replica

import (
	"context"
	"errors"
	"sync"
	"time"

	"graft"
	"graft/internal/retry"
	"graft/remote"
)

// The longest pauses between background retries, by the kind of error.
const (
	maxPauseWhenBlocked  = time.Second
	maxPauseWhenOffline  = 3 * time.Second
	maxPauseWhenRejected = 30 * time.Second
)

// conflictCheckInterval is how often a stopped poll loop checks whether its conflict has ended.
const conflictCheckInterval = 100 * time.Millisecond

var backgroundBackoff = backoffUpTo(maxPauseWhenRejected)

// SyncOptions say what a volume does in the background.
type SyncOptions struct {
	Push, Pull bool
	// PushInterval is the least time between two pushes.
	PushInterval time.Duration
	// Poll is how often an object store is asked for new commits. Zero picks a
	// default for the kind of store.
	Poll time.Duration
}

// SetSyncOptions replaces the volume's background work. The zero options stop it.
func (v *Volume) SetSyncOptions(opts SyncOptions) { v.background.configure(opts) }

// backgroundSync runs the loops that push, poll, and apply pulls.
type backgroundSync struct {
	ctx        context.Context // ends when the volume closes
	local      *localState
	connection *connection
	pusher     *pusher
	puller     *puller

	mu   sync.Mutex // guards stop, and is held while the loops end
	stop func()
}

func (b *backgroundSync) configure(opts SyncOptions) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stop != nil {
		b.stop()
	}
	var loops []func(context.Context)
	if opts.Push && !b.local.fixed {
		loops = append(loops, func(ctx context.Context) { b.pushLoop(ctx, opts.PushInterval) })
	}
	if opts.Pull && !b.local.fixed {
		loops = append(loops, func(ctx context.Context) { b.pollLoop(ctx, opts.Poll) }, b.applyLoop)
	}
	b.stop = startLoops(b.ctx, loops...)
}

// startLoops runs each loop in a goroutine. stop cancels them and waits for them.
func startLoops(ctx context.Context, loops ...func(context.Context)) (stop func()) {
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

func (b *backgroundSync) pushLoop(ctx context.Context, interval time.Duration) {
	failures := failureLog{local: b.local, operation: "push"}
	var lastPush time.Time
	for attempt := range retry.Attempts(ctx, backgroundBackoff) {
		due, ok := b.waitUntilPushIsDue(ctx, lastPush, interval)
		if !ok {
			return
		}
		lastPush = due
		err := b.pusher.push(ctx, b.local.newestLSN(), nil)
		failures.add(err)
		if err == nil {
			attempt.ResetBackoff()
			continue
		}
		// The pause is taken here, so that a new connection can end it.
		b.connection.changed.wait(ctx, limitPause(attempt.Pause, err))
		attempt.Pause = 0
		lastPush = time.Time{}
	}
}

// waitUntilPushIsDue waits until there is something to push, and interval has
// passed since lastPush. It returns the time at which the push became due, or
// false if ctx has ended.
func (b *backgroundSync) waitUntilPushIsDue(ctx context.Context, lastPush time.Time, interval time.Duration) (time.Time, bool) {
	for ctx.Err() == nil {
		if done, err := b.pusher.isPushed(b.local.newestLSN()); done || err != nil {
			b.local.pushWanted.wait(ctx, 0)
			continue
		}
		earliest := lastPush.Add(interval)
		if now := time.Now(); !now.Before(earliest) {
			return now, true
		}
		// Round up to a multiple of the interval, so that all busy volumes push at
		// the same moment and can share segments.
		due := earliest.Truncate(interval)
		if due.Before(earliest) {
			due = due.Add(interval)
		}
		if !retry.Sleep(ctx, min(time.Until(due), 2*interval)) {
			break
		}
		// A command may have pushed in the meantime.
		if done, _ := b.pusher.isPushed(b.local.newestLSN()); !done {
			return due, true
		}
	}
	return time.Time{}, false
}

func (b *backgroundSync) pollLoop(ctx context.Context, poll time.Duration) {
	failures := failureLog{local: b.local, operation: "pull"}
	for attempt := range retry.Attempts(ctx, backgroundBackoff) {
		if !b.waitUntilPollIsUseful(ctx) {
			return
		}
		req := remote.PullRequest{Wait: longPoll, Poll: poll}
		if failures.last != "" {
			req.Wait = 0 // a long poll would delay the news that the remote is back
		}
		err := b.puller.poll(ctx, req)
		failures.add(err)
		if err == nil {
			attempt.ResetBackoff()
			continue
		}
		attempt.Pause = min(limitPause(attempt.Pause, err), maxPauseWhenOffline)
	}
}

// waitUntilPollIsUseful waits while the volume is in conflict. A volume in
// conflict still polls until it has a pending pull, because the other side's
// changes tell whether a merge can work. It reports whether ctx is still live.
func (b *backgroundSync) waitUntilPollIsUseful(ctx context.Context) bool {
	l := b.local
	for ctx.Err() == nil {
		l.mu.Lock()
		useless := l.inConflictLocked() && l.pending != nil
		l.mu.Unlock()
		if !useless {
			return true
		}
		retry.Sleep(ctx, conflictCheckInterval)
	}
	return false
}

func (b *backgroundSync) applyLoop(ctx context.Context) {
	failures := failureLog{local: b.local, operation: "applying a pull"}
	pause := time.Nanosecond // a pull may be pending already
	for attempt := range retry.Attempts(ctx, backgroundBackoff) {
		// The pause is taken here, so that RetryPull can end it.
		if !b.waitUntilPullIsPending(ctx, pause) {
			return
		}
		err := b.puller.applyPending(ctx)
		failures.add(err)
		if err == nil {
			attempt.ResetBackoff()
		}
		pause = limitPause(attempt.Pause, err)
		attempt.Pause = 0
	}
}

// waitUntilPullIsPending waits for applyWanted or for the timeout, if that is not
// zero, and then until there is a pull to apply. It reports whether ctx is still live.
func (b *backgroundSync) waitUntilPullIsPending(ctx context.Context, timeout time.Duration) bool {
	l := b.local
	for b.puller.applyWanted.wait(ctx, timeout) {
		l.mu.Lock()
		applicable := l.pending != nil && !l.conflict
		l.mu.Unlock()
		if applicable {
			return true
		}
		timeout = 0
	}
	return false
}

// limitPause shortens the pause after an error that is likely to pass soon.
func limitPause(pause time.Duration, err error) time.Duration {
	switch {
	case errors.Is(err, ErrBlocked):
		return min(pause, maxPauseWhenBlocked)
	case errors.Is(err, graft.ErrUnavailable):
		return min(pause, maxPauseWhenOffline)
	}
	return pause
}

// A failureLog logs the errors of a loop, but not the same error twice in a row.
type failureLog struct {
	local     *localState
	operation string
	last      string
}

func (f *failureLog) add(err error) {
	if err == nil {
		f.last = ""
		return
	}
	if text := err.Error(); text != f.last && !errors.Is(err, context.Canceled) && !errors.Is(err, ErrBlocked) {
		f.last = text
		f.local.logger.Warn(f.operation+" failed", "volume", f.local.currentBase().Volume, "err", err)
	}
}
