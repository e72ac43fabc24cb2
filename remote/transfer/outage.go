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

// retryThroughOutage repeats call for up to maxOutage while the remote is unavailable.
// If ctx ends meanwhile, the error is the cause of that.
func retryThroughOutage[T any](ctx context.Context, call func() (T, error)) (T, error) {
	result, err := retry.ThroughOutage(ctx, outageBackoff, maxOutage, call)
	if errors.Is(err, graft.ErrUnavailable) && ctx.Err() != nil {
		return result, context.Cause(ctx)
	}
	return result, err
}
