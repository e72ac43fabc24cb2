package retry

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"graft"
)

func TestTheOutageCountsFromTheEndOfTheFirstAttempt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var firstFailure time.Time
		_, err := ThroughOutage(t.Context(), Backoff{First: time.Second}, time.Minute, func() (int, error) {
			if firstFailure.IsZero() {
				time.Sleep(time.Hour)
				firstFailure = time.Now()
			}
			return 0, graft.ErrUnavailable
		})
		if waited := time.Since(firstFailure); !errors.Is(err, graft.ErrUnavailable) || waited != time.Minute+time.Second {
			t.Errorf("it gave up %v after the first failure, with %v", waited, err)
		}
	})
}

func TestOnlyAnOutageIsRetriedAndOnlyWhileTheContextLasts(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for failure, ctx := range map[error]context.Context{graft.ErrDenied: t.Context(), graft.ErrUnavailable: cancelled} {
		attempts := 0
		_, err := ThroughOutage(ctx, Backoff{}, time.Second, func() (int, error) {
			attempts++
			return 0, failure
		})
		if !errors.Is(err, failure) || attempts != 1 {
			t.Errorf("%v: got %v after %d attempts", failure, err, attempts)
		}
	}
}
