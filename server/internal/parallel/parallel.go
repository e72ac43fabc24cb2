// Package parallel runs requests to the store concurrently.
package parallel

import (
	"context"

	"golang.org/x/sync/errgroup"
)

// ForEach calls work for 0 to n-1, with at most limit calls running at once. The
// first error cancels the other calls.
func ForEach(ctx context.Context, n, limit int, work func(ctx context.Context, i int) error) error {
	if n == 1 {
		return work(ctx, 0)
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(limit)
	for i := 0; i < n && groupCtx.Err() == nil; i++ {
		group.Go(func() error { return work(groupCtx, i) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// All runs the steps concurrently and waits for every one, even after a failure.
// If several fail, it returns the error of the earliest in the argument list, so
// callers list the step with the most telling error first.
func All(steps ...func() error) error {
	errs := make([]error, len(steps))
	var group errgroup.Group
	for i, step := range steps[1:] {
		group.Go(func() error {
			errs[i+1] = step()
			return nil
		})
	}
	errs[0] = steps[0]()
	_ = group.Wait() // the errors are in errs
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
