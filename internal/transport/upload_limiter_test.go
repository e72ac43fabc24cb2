package transport

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"graft/remote"
)

// A network simulates a bandwidth of rate bytes a second, which its uploads share. No
// upload gets more than perUpload.
type network struct {
	rate, perUpload int64
	// If hidesProgress is set, the network reports no progress, so an upload fails when it
	// takes longer than the StallTimeout.
	hidesProgress bool

	uploads atomic.Int64
}

func (n *network) send(ctx context.Context, size int64) error {
	const step = 50 * time.Millisecond
	n.uploads.Add(1)
	defer n.uploads.Add(-1)
	for began := time.Now(); size > 0; {
		time.Sleep(step)
		if n.hidesProgress && time.Since(began) > StallTimeout {
			return ErrStalled
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		sent := min(size, min(n.perUpload, n.rate/n.uploads.Load())/int64(time.Second/step))
		size -= sent
		if !n.hidesProgress {
			remote.MeterOf(ctx).Add(sent)
		}
	}
	return nil
}

// push uploads bytes as the server uploads segments, and returns how many arrived.
func (n *network) push(ctx context.Context, limiter *UploadLimiter, bytes int) (int, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(10)
	var uploaded atomic.Int64
	for bytes > 0 && ctx.Err() == nil {
		size := min(bytes, limiter.MaxUploadSize(), 4<<20)
		bytes -= size
		group.Go(func() error {
			err := limiter.Send(ctx, size, func(ctx context.Context) error { return n.send(ctx, int64(size)) })
			if err == nil {
				uploaded.Add(int64(size))
			}
			return err
		})
	}
	err := group.Wait()
	return int(uploaded.Load()), err
}

func TestUploadsFitTheNetwork(t *testing.T) {
	const total = 128 << 20
	for name, c := range map[string]struct {
		network  *network
		failures int
		// share is how much of the network's rate is put to use, in percent.
		share   int64
		largest int
	}{
		"fast, with slow connections":   {&network{rate: 20 << 20, perUpload: 2 << 20}, 0, 75, maxWindow},
		"4 Mbit/s":                      {&network{rate: 512 << 10, perUpload: 512 << 10}, 0, 95, 2 << 20},
		"512 kbit/s":                    {&network{rate: 64 << 10, perUpload: 64 << 10}, 0, 95, minUploadSize},
		"512 kbit/s, no progress shown": {&network{rate: 64 << 10, perUpload: 64 << 10, hidesProgress: true}, 1, 95, minUploadSize},
		"4 Mbit/s, no progress shown":   {&network{rate: 512 << 10, perUpload: 512 << 10, hidesProgress: true}, 1, 90, 2 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				limiter := NewUploadLimiter()
				start := time.Now()
				remaining := total
				for failures := 0; remaining > 0; failures++ {
					if failures > c.failures {
						t.Fatalf("%d failures, with %d bytes left", failures, remaining)
					}
					uploaded, _ := c.network.push(t.Context(), limiter, remaining)
					remaining -= uploaded
				}
				share := int64(100 * total / time.Since(start).Seconds() / float64(c.network.rate))
				if share < c.share || limiter.MaxUploadSize() > c.largest {
					t.Errorf("%d%% of the network was used, and uploads have %d bytes", share, limiter.MaxUploadSize())
				}
			})
		})
	}
}

func TestUploadsThatOverloadTheNetworkTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter := NewUploadLimiter()
		slow := &network{rate: 64 << 10, perUpload: 64 << 10}
		ctx, cancel := context.WithTimeout(t.Context(), 140*time.Second)
		defer cancel()
		if uploaded, err := slow.push(ctx, limiter, 40<<20); uploaded != 8<<20 || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%d bytes uploaded, then %v", uploaded, err)
		}
		// The network gets better.
		if _, err := (&network{rate: 100 << 20, perUpload: 100 << 20}).push(t.Context(), limiter, 64<<20); err != nil || limiter.MaxUploadSize() < 4<<20 {
			t.Errorf("uploads have %d bytes, %v", limiter.MaxUploadSize(), err)
		}
	})
}

func TestAWaitingMeterIsCalledOnlyWhileOtherUploadsProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter := NewUploadLimiter()
		var calls atomic.Int64
		defer limiter.ForwardProgress(remote.WithMeter(t.Context(), func(int64) { calls.Add(1) }))()
		ctx, cancel := context.WithCancel(t.Context())
		var hung sync.WaitGroup
		hung.Go(func() {
			_ = limiter.Send(ctx, 1<<20, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
		})
		time.Sleep(time.Minute)
		cancel()
		hung.Wait()
		if calls.Load() != 0 {
			t.Error("an upload that hung was reported as progress")
		}
		if _, err := (&network{rate: 64 << 10, perUpload: 64 << 10}).push(t.Context(), limiter, 1<<20); err != nil || calls.Load() < 10 {
			t.Errorf("%d reports of progress, %v", calls.Load(), err)
		}
	})
}
