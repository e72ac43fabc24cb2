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

func TestPersist(t *testing.T) {
	// upload moves a byte a second, and then ends with err.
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
		try     func(context.Context, remote.Progress) error
		want    error
		seconds float64
	}{
		"a slow upload has no deadline":     {0, upload(600, nil), nil, 600},
		"unless it is given one":            {time.Minute, upload(600, nil), graft.ErrUnavailable, 60},
		"a remote that is away":             {0, upload(0, graft.ErrUnavailable), graft.ErrUnavailable, 30},
		"a remote that hangs":               {0, hang, graft.ErrUnavailable, 30},
		"the same bytes again are no gain":  {0, upload(40, graft.ErrUnavailable), graft.ErrUnavailable, 80},
		"a long timeout outlasts an outage": {time.Hour, upload(0, graft.ErrUnavailable), graft.ErrUnavailable, 3600},
		"a refusal is not tried again":      {0, upload(2, graft.ErrDenied), graft.ErrDenied, 2},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				err := persist(t.Context(), c.timeout, func(int64, int64) {}, c.try)
				if took := time.Since(start).Seconds(); !errors.Is(err, c.want) || took < c.seconds || took > c.seconds+1 {
					t.Errorf("got %v after %vs, want %v after %vs", err, took, c.want, c.seconds)
				}
			})
		})
	}
}
