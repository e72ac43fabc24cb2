package daemon

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/remote"
)

func TestRetryPush(t *testing.T) {
	// upload sends one byte a second, and then ends with err.
	upload := func(bytes int64, err error) func(context.Context, remote.Progress) error {
		return func(ctx context.Context, progress remote.Progress) error {
			for done := range bytes {
				select {
				case <-ctx.Done():
					return ctx.Err()
				case <-time.After(time.Second):
					progress(done+1, bytes)
				}
			}
			return err
		}
	}
	hang := func(ctx context.Context, _ remote.Progress) error {
		<-ctx.Done()
		return ctx.Err()
	}
	for name, c := range map[string]struct {
		timeout time.Duration
		push    func(context.Context, remote.Progress) error
		want    error
		seconds float64
	}{
		"a slow upload has no deadline":     {0, upload(600, nil), nil, 600},
		"a timeout ends a slow upload":      {time.Minute, upload(600, nil), graft.ErrUnavailable, 60},
		"a remote that is unavailable":      {0, upload(0, graft.ErrUnavailable), graft.ErrUnavailable, 30},
		"a remote that hangs":               {0, hang, graft.ErrUnavailable, 30},
		"resent bytes are no progress":      {0, upload(40, graft.ErrUnavailable), graft.ErrUnavailable, 80},
		"a long timeout outlasts an outage": {time.Hour, upload(0, graft.ErrUnavailable), graft.ErrUnavailable, 3600},
		"a refusal is not tried again":      {0, upload(2, graft.ErrDenied), graft.ErrDenied, 2},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				err := retryPush(t.Context(), c.timeout, func(int64, int64) {}, c.push)
				if took := time.Since(start).Seconds(); !errors.Is(err, c.want) || took < c.seconds || took > c.seconds+1 {
					t.Errorf("got %v after %vs, want %v after %vs", err, took, c.want, c.seconds)
				}
			})
		})
	}
}
