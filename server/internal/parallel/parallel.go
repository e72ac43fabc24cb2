package server

import (
	"context"

	"golang.org/x/sync/errgroup"
)

// inParallel calls work for 0 to n-1, at most limit at once, and stops at the
// first error.
func inParallel(ctx context.Context, n, limit int, work func(ctx context.Context, i int) error) error {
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

// together runs all steps at once and to their end, and returns the error of
// the first that has one. So the order of the steps ranks their errors.
func together(steps ...func() error) error {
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

// A turn is a lock or a semaphore whose waiters can give up.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) release() { <-t }
