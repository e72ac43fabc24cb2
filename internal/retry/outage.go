package retry

import (
	"context"
	"errors"
	"time"

	"graft"
)

// ThroughOutage repeats call while it fails with graft.ErrUnavailable, and returns the
// last attempt's result. It gives up when ctx ends, or when the outage has lasted for
// limit. That time counts from the end of the first attempt, which may itself have
// taken long on a slow network. call must be safe to repeat.
func ThroughOutage[T any](ctx context.Context, backoff Backoff, limit time.Duration, call func() (T, error)) (result T, err error) {
	var deadline time.Time
	for range Attempts(ctx, backoff) {
		result, err = call()
		if deadline.IsZero() {
			deadline = time.Now().Add(limit)
		}
		if !errors.Is(err, graft.ErrUnavailable) || time.Now().After(deadline) {
			break
		}
	}
	return result, err
}
