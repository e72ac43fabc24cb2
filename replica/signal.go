package replica

import (
	"context"
	"time"
)

// A signal wakes one waiting loop. Raising it twice is as raising it once.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// wait returns at the signal or the timeout, if that is not zero. It reports
// whether ctx is still alive. A nil signal only sleeps.
func (s signal) wait(ctx context.Context, timeout time.Duration) bool {
	var expired <-chan time.Time
	if timeout != 0 {
		expired = time.After(timeout)
	}
	select {
	case <-s:
	case <-expired:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func sleep(ctx context.Context, d time.Duration) bool {
	return signal(nil).wait(ctx, max(d, time.Nanosecond))
}

// A turnstile is a mutex whose wait can be given up.
type turnstile chan struct{}

func newTurnstile() turnstile { return make(turnstile, 1) }

func (t turnstile) enter(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turnstile) leave() { <-t }
