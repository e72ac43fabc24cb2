package volume

import (
	"context"
	"time"

	"graft"
	"graft/server/internal/bucket"
)

// syncInterval is how often a poll does a full sync. Other polls only ask for the next
// commit, and would not notice if that had been written and garbage collected.
const syncInterval = time.Minute

// WaitForCommit returns the state once it is no longer at from, or when timeout has
// passed. A commit through this server ends the wait at once. To find those of other
// servers, it polls the store at the given interval.
func (v *Volume) WaitForCommit(ctx context.Context, from graft.Snapshot, timeout, interval time.Duration) (*State, error) {
	// Polling has its own goroutine, so that a slow poll does not delay the answer.
	pollCtx, cancel := context.WithCancel(ctx)
	failed := make(chan error, 1)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		failed <- v.pollEvery(pollCtx, interval)
	}()
	defer func() {
		cancel()
		<-ended
	}()
	deadline := time.NewTimer(timeout)
	defer deadline.Stop()
	for {
		st, changed := v.cache.watch()
		switch {
		case st != nil && st.LSN() > from.LSN:
			return st, nil
		case st == nil || !st.IsAt(from):
			return v.Sync(ctx)
		}
		select {
		case <-changed:
		case <-deadline.C:
			return st, nil
		case err := <-failed:
			return nil, err
		case <-v.lifetime.Done():
			return nil, bucket.ErrClosed
		}
	}
}

func (v *Volume) pollEvery(ctx context.Context, interval time.Duration) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if err := v.poll(ctx, interval); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// poll asks the store for the next commit, unless another waiter has just done so.
func (v *Volume) poll(ctx context.Context, interval time.Duration) error {
	st, syncedAt, ok := v.cache.beginPoll(interval)
	if !ok {
		return nil
	}
	if st != nil && v.bucket.Now().Sub(syncedAt).Abs() < syncInterval {
		commits, err := v.readNextCommits(ctx, st, 1)
		if err != nil || len(commits) == 0 {
			return err
		}
		if extended, err := st.extend(commits...); err == nil {
			v.cache.setUnconfirmed(extended)
		}
	}
	_, err := v.Sync(ctx)
	return err
}
