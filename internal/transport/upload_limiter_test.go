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

// A link shares its bytes a second among the uploads on it.
type link struct {
	rate, perUpload int64
	// opaque shows no progress, and so ends an upload that outlasts the Patience.
	opaque bool

	uploads, carried atomic.Int64
}

func (l *link) send(ctx context.Context, size int64) error {
	const step = 50 * time.Millisecond
	l.uploads.Add(1)
	defer l.uploads.Add(-1)
	for began := time.Now(); size > 0; {
		time.Sleep(step)
		if l.opaque && time.Since(began) > Patience {
			return ErrStalled
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		n := min(size, min(l.perUpload, l.rate/l.uploads.Load())/int64(time.Second/step))
		size -= n
		if l.carried.Add(n); !l.opaque {
			remote.MeterOf(ctx).Add(n)
		}
	}
	return nil
}

// push uploads bytes as a lane does, and returns how many of them landed.
func (l *link) push(ctx context.Context, p *Pacer, bytes int) (int, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(10)
	var landed atomic.Int64
	for bytes > 0 && ctx.Err() == nil {
		size := min(bytes, p.Size(), 4<<20)
		bytes -= size
		group.Go(func() error {
			err := p.Send(ctx, size, func(ctx context.Context) error { return l.send(ctx, int64(size)) })
			if err == nil {
				landed.Add(int64(size))
			}
			return err
		})
	}
	err := group.Wait()
	return int(landed.Load()), err
}

func TestUploadsFitTheLink(t *testing.T) {
	const total = 128 << 20
	for name, c := range map[string]struct {
		link     *link
		failures int
		// share is how much of the link's rate is put to use, in percent.
		share   int64
		largest int
	}{
		"fast, with slow connections": {&link{rate: 20 << 20, perUpload: 2 << 20}, 0, 75, widest},
		"4 Mbit/s":                    {&link{rate: 512 << 10, perUpload: 512 << 10}, 0, 95, 2 << 20},
		"512 kbit/s":                  {&link{rate: 64 << 10, perUpload: 64 << 10}, 0, 95, smallestUpload},
		"512 kbit/s, opaque":          {&link{rate: 64 << 10, perUpload: 64 << 10, opaque: true}, 1, 95, smallestUpload},
		"4 Mbit/s, opaque":            {&link{rate: 512 << 10, perUpload: 512 << 10, opaque: true}, 1, 90, 2 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, start := NewPacer(), time.Now()
				for left, failures := total, 0; left > 0; failures++ {
					if failures > c.failures {
						t.Fatalf("%d failures, with %d bytes left", failures, left)
					}
					landed, _ := c.link.push(t.Context(), p, left)
					left -= landed
				}
				share := int64(100 * total / time.Since(start).Seconds() / float64(c.link.rate))
				if share < c.share || p.Size() > c.largest {
					t.Errorf("%d%% of the link was used, and uploads have %d bytes", share, p.Size())
				}
			})
		})
	}
}

func TestUploadsThatCrowdALinkTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, slow := NewPacer(), &link{rate: 64 << 10, perUpload: 64 << 10}
		ctx, cancel := context.WithTimeout(t.Context(), 140*time.Second)
		defer cancel()
		if landed, err := slow.push(ctx, p, 40<<20); landed != 8<<20 || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%d bytes landed, then %v", landed, err)
		}
		// The link gets better.
		if _, err := (&link{rate: 100 << 20, perUpload: 100 << 20}).push(t.Context(), p, 64<<20); err != nil || p.Size() < 4<<20 {
			t.Errorf("uploads have %d bytes, %v", p.Size(), err)
		}
	})
}

func TestAWatcherHearsOfOthersBytesOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPacer()
		var heard atomic.Int64
		defer p.Watch(remote.WithMeter(t.Context(), func(int64) { heard.Add(1) }))()
		ctx, cancel := context.WithCancel(t.Context())
		var hung sync.WaitGroup
		hung.Go(func() {
			_ = p.Send(ctx, 1<<20, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
		})
		time.Sleep(time.Minute)
		cancel()
		if hung.Wait(); heard.Load() != 0 {
			t.Error("an upload that hung was taken for work")
		}
		if _, err := (&link{rate: 64 << 10, perUpload: 64 << 10}).push(t.Context(), p, 1<<20); err != nil || heard.Load() < 10 {
			t.Errorf("%d signs of work, %v", heard.Load(), err)
		}
	})
}
