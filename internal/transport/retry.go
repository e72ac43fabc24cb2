package transport

import (
	"context"
	"errors"
	"time"

	"github.com/cenkalti/backoff/v5"

	"graft"
)

const (
	maxFailures = 6
	maxStalls   = 2
	maxBusy     = time.Minute
)

// ErrBusy marks a graft.ErrUnavailable whose cause is load, not an outage.
var ErrBusy = errors.New("busy")

// Retry calls try again while it fails with graft.ErrUnavailable: for about a
// second, or once more after a stall. It waits out ErrBusy for a minute.
func Retry(ctx context.Context, try func() error) error {
	pauses := backoff.ExponentialBackOff{
		InitialInterval:     25 * time.Millisecond,
		RandomizationFactor: 0.5,
		Multiplier:          2,
		MaxInterval:         time.Second,
	}
	var failures, stalls int
	var busy time.Duration
	for {
		err := try()
		if !errors.Is(err, graft.ErrUnavailable) {
			return err
		}
		pause := pauses.NextBackOff()
		switch {
		case errors.Is(err, ErrBusy):
			busy += pause
		case errors.Is(err, ErrStalled):
			stalls++
		default:
			failures++
		}
		if failures == maxFailures || stalls == maxStalls || busy > maxBusy {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return Ended(ctx, err)
		}
	}
}
