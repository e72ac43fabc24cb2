package replica

import (
	"context"
	"time"
)

// A signal wakes one waiting loop. Raising it again before the loop wakes has no effect.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// wait returns when the signal is raised, the timeout passes, or ctx ends. A zero
// timeout means none. It reports whether ctx is still live.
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
