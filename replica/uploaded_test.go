package replica

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/retry"
	"graft/remote"
	"graft/server"
)

// segmentPages is the number of pages in each segment that goes through an uploadGate.
const segmentPages = 64

// An uploadGate lets segments reach the store one at a time, and counts them.
type uploadGate struct {
	uploaded atomic.Int64
	// before is called before each segment, with the number uploaded so far.
	before func(ctx context.Context, uploaded int64) error
}

func (c *testClient) uploadThrough(gate *uploadGate) {
	oneAtATime := semaphore.NewWeighted(1)
	s, err := server.New(c.objects.WithHook(func(ctx context.Context, req *memstore.Request, act func() error) error {
		if req.Op != memstore.Create || !strings.HasPrefix(req.Key, "segments/") {
			return act()
		}
		if err := oneAtATime.Acquire(ctx, 1); err != nil {
			return err
		}
		defer oneAtATime.Release(1)
		if err := errors.Join(gate.before(ctx, gate.uploaded.Load()), ctx.Err()); err != nil {
			return err
		}
		gate.uploaded.Add(1)
		return act()
	}), server.Options{SegmentSize: 1})
	must(c.t, err)
	c.t.Cleanup(func() { must(c.t, s.Close()) })
	c.spy.Remote = s
}

// withFakeClock runs a test under synctest. It first makes the server create its
// shared codecs, which must not belong to the bubble.
func withFakeClock(t *testing.T, test func(*testing.T)) {
	_, c := writerAndColdReader(t, segmentPages, Options{})
	c.expect(0, segmentPages, 1)
	synctest.Test(t, test)
}

// halfPushed returns a client that has four segments to push, and whose push has
// failed after two. It calls during before the second segment is uploaded.
func halfPushed(t *testing.T, during func(*testClient)) (*testClient, *uploadGate) {
	c := newTestClient(t, Options{})
	gate := &uploadGate{before: func(_ context.Context, uploaded int64) error {
		time.Sleep(time.Second)
		switch uploaded {
		case 1:
			during(c)
		case 2:
			return graft.ErrUnavailable
		}
		return nil
	}}
	c.uploadThrough(gate)
	c.fsync(0, 4*segmentPages, 1)
	wantError(t, c.Push(t.Context(), nil), graft.ErrUnavailable)
	time.Sleep(time.Minute)
	synctest.Wait()
	gate.before = func(context.Context, int64) error { return nil }
	return c, gate
}

func (gate *uploadGate) expectUploaded(t *testing.T, want int64) {
	t.Helper()
	if got := gate.uploaded.Load(); got != want {
		t.Errorf("%d segments were uploaded, want %d", got, want)
	}
}

func TestAFailedPushKeepsItsUploadedSegments(t *testing.T) {
	withFakeClock(t, func(t *testing.T) {
		c, gate := halfPushed(t, func(*testClient) {})
		c.failPush(loseRequest)
		c.expectPushed(1)
		gate.expectUploaded(t, 4)
		c.newPeer(Options{}).expect(0, 4*segmentPages, 1)

		c.fsyncAndPush(4*segmentPages, 1, 2)
		if last := c.spy.commits[len(c.spy.commits)-1]; len(last.Segments) != 1 {
			t.Errorf("the next commit names %d segments", len(last.Segments))
		}
	})
}

func TestARewrittenPageIsNotCommittedFromAnEarlierUpload(t *testing.T) {
	rewrite := func(c *testClient) {
		for segment := range 4 {
			c.fsync(segment*segmentPages, 1, 2)
		}
	}
	for name, tc := range map[string]struct{ during, after func(*testClient) }{
		"during the push": {rewrite, func(*testClient) {}},
		"after it":        {func(*testClient) {}, rewrite},
	} {
		t.Run(name, func(t *testing.T) {
			withFakeClock(t, func(t *testing.T) {
				c, _ := halfPushed(t, tc.during)
				tc.after(c)
				c.expectPushed(1)
				other := c.newPeer(Options{})
				for segment := range 4 {
					other.expect(segment*segmentPages, 1, 2)
					other.expect(segment*segmentPages+1, segmentPages-1, 1)
				}
			})
		})
	}
}

func TestSegmentIsUploadedAgainIfGarbageCollectionMayDeleteIt(t *testing.T) {
	for name, tc := range map[string]struct {
		collects bool
		grace    time.Duration
		pause    time.Duration
		want     int64
	}{
		"never marked":    {false, 0, 24 * time.Hour, 4},
		"marked lately":   {true, time.Hour, 20 * time.Minute, 4},
		"marked long ago": {true, time.Hour, 55 * time.Minute, 8},
		"deleted":         {true, 0, 0, 8},
	} {
		t.Run(name, func(t *testing.T) {
			withFakeClock(t, func(t *testing.T) {
				c, gate := halfPushed(t, func(*testClient) {})
				collect := func() {
					_, err := c.freshServer().Collect(t.Context(), remote.CollectRequest{Grace: tc.grace}, nil)
					must(t, err)
				}
				if tc.collects {
					collect()
				}
				time.Sleep(tc.pause)
				c.expectPushed(1)
				gate.expectUploaded(t, tc.want)
				for _, segment := range c.spy.commits[len(c.spy.commits)-1].Segments {
					if _, err := c.objects.Stat(t.Context(), "marks/"+segment.ID.String()); err == nil {
						t.Errorf("segment %s was committed with a mark", segment.ID)
					}
				}
				time.Sleep(2 * time.Hour)
				collect()
				c.newPeer(Options{}).expect(0, 4*segmentPages, 1)
			})
		})
	}
}

func TestPushWithRetriesWatchesTheProgressOfARunningPush(t *testing.T) {
	for name, tc := range map[string]struct {
		bytes int64 // per second
		want  error
	}{"slow": {1, nil}, "hung": {0, graft.ErrUnavailable}} {
		t.Run(name, func(t *testing.T) {
			withFakeClock(t, func(t *testing.T) {
				c := newTestClient(t, Options{})
				c.uploadThrough(&uploadGate{before: func(ctx context.Context, _ int64) error {
					for i := 0; i < 100 && retry.Sleep(ctx, time.Second); i++ {
						if tc.bytes > 0 {
							remote.MeterOf(ctx).Add(tc.bytes)
						}
					}
					return nil
				}})
				c.fsync(0, 1, 1)
				c.SetSyncOptions(SyncOptions{Push: true})
				synctest.Wait()
				wantError(t, c.PushWithRetries(), tc.want)
			})
		})
	}
}

// The mount turns ErrUnavailable into EREMOTEIO, and any other error into EIO.
func TestPushWithRetriesReportsAnOutageIfItCutsAnAttemptShort(t *testing.T) {
	withFakeClock(t, func(t *testing.T) {
		c := newTestClient(t, Options{})
		c.uploadThrough(&uploadGate{before: func(ctx context.Context, _ int64) error {
			<-ctx.Done()
			return ctx.Err()
		}})
		c.fsync(0, 1, 1)
		wantError(t, c.PushWithRetries(), graft.ErrUnavailable)
	})
}
