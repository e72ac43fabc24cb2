package transfer

import (
	"context"
	"errors"
	"time"

	"graft"
	"graft/internal/retry"
)

// maxOutage is how long a transfer waits for a remote that is unavailable.
const maxOutage = 30 * time.Second

var outageBackoff = retry.Backoff{First: 500 * time.Millisecond, Max: 2 * time.Second, Factor: 1.5, Jitter: 0.5}

// retryThroughOutage repeats call while it fails with graft.ErrUnavailable, for up to
// maxOutage. call must be safe to repeat. The time counts from the end of the first
// attempt, which may itself have taken long on a slow network.
func retryThroughOutage[T any](ctx context.Context, call func() (T, error)) (result T, err error) {
	var deadline time.Time
	for range retry.Attempts(ctx, outageBackoff) {
		result, err = call()
		if deadline.IsZero() {
			deadline = time.Now().Add(maxOutage)
		}
		if !errors.Is(err, graft.ErrUnavailable) || time.Now().After(deadline) {
			return result, err
		}
	}
	return result, context.Cause(ctx)
}
