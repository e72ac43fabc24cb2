package replica

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	"graft/server"
)

// segmentPages are in each segment of an uplink.
const segmentPages = 64

// An uplink takes segments one after another, and counts those that land.
type uplink struct {
	landed atomic.Int64
	// before comes before each segment, and is told how many have landed.
	before func(ctx context.Context, landed int64) error
}

func (r *rig) through(link *uplink) {
	turn := newTurnstile()
	s, err := server.New(r.objects.WithHook(func(ctx context.Context, req *memstore.Request, act func() error) error {
		if req.Op != memstore.Create || !strings.HasPrefix(req.Key, "segments/") {
			return act()
		}
		if err := turn.enter(ctx); err != nil {
			return err
		}
		defer turn.leave()
		if err := errors.Join(link.before(ctx, link.landed.Load()), ctx.Err()); err != nil {
			return err
		}
		link.landed.Add(1)
		return act()
	}), server.Options{SegmentSize: 1})
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, s.Close()) })
	r.tap.Remote = s
}

// inBubble runs a test on a fake clock, to which the codecs must not be tied.
func inBubble(t *testing.T, test func(*testing.T)) {
	_, r := cold(t, segmentPages, Options{})
	r.expect(0, segmentPages, 1)
	synctest.Test(t, test)
}

// halfPushed returns a client with four segments' pages, whose push has failed
// after two. It calls during before the second.
func halfPushed(t *testing.T, during func(*rig)) (*rig, *uplink) {
	r := newRig(t, Options{})
	link := &uplink{before: func(_ context.Context, landed int64) error {
		switch time.Sleep(time.Second); landed {
		case 1:
			during(r)
		case 2:
			return graft.ErrUnavailable
		}
		return nil
	}}
	r.through(link)
	r.fsync(0, 4*segmentPages, 1)
	wantError(t, r.Push(t.Context(), nil), graft.ErrUnavailable)
	time.Sleep(time.Minute)
	synctest.Wait()
	link.before = func(context.Context, int64) error { return nil }
	return r, link
}

func (link *uplink) expectLanded(t *testing.T, want int64) {
	t.Helper()
	if got := link.landed.Load(); got != want {
		t.Errorf("%d segments were uploaded, want %d", got, want)
	}
}

func TestAFailedPushKeepsWhatLanded(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r, link := halfPushed(t, func(*rig) {})
		r.failPush(loseRequest)
		r.expectPushed(1)
		link.expectLanded(t, 4)
		r.another(Options{}).expect(0, 4*segmentPages, 1)

		r.publish(4*segmentPages, 1, 2)
		if last := r.tap.commits[len(r.tap.commits)-1]; len(last.Segments) != 1 {
			t.Errorf("the next commit names %d segments", len(last.Segments))
		}
	})
}

func TestARewrittenPageIsNotCommittedAsItLanded(t *testing.T) {
	rewrite := func(r *rig) {
		for segment := range 4 {
			r.fsync(segment*segmentPages, 1, 2)
		}
	}
	for name, c := range map[string]struct{ during, after func(*rig) }{
		"during the push": {rewrite, func(*rig) {}},
		"after it":        {func(*rig) {}, rewrite},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T) {
				r, _ := halfPushed(t, c.during)
				c.after(r)
				r.expectPushed(1)
				other := r.another(Options{})
				for segment := range 4 {
					other.expect(segment*segmentPages, 1, 2)
					other.expect(segment*segmentPages+1, segmentPages-1, 1)
				}
			})
		})
	}
}

func TestWhatLandedIsSentAgainIfACollectionMayTakeIt(t *testing.T) {
	for name, c := range map[string]struct {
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
			inBubble(t, func(t *testing.T) {
				r, link := halfPushed(t, func(*rig) {})
				collect := func() {
					_, err := r.freshServer().Collect(t.Context(), remote.CollectRequest{Grace: c.grace}, nil)
					must(t, err)
				}
				if c.collects {
					collect()
				}
				time.Sleep(c.pause)
				r.expectPushed(1)
				link.expectLanded(t, c.want)
				for _, segment := range r.tap.commits[len(r.tap.commits)-1].Segments {
					if _, err := r.objects.Stat(t.Context(), "marks/"+segment.ID.String()); err == nil {
						t.Errorf("segment %s was committed with a mark", segment.ID)
					}
				}
				time.Sleep(2 * time.Hour)
				collect()
				r.another(Options{}).expect(0, 4*segmentPages, 1)
			})
		})
	}
}

func TestAwaitPushFollowsAPushThatIsAtWork(t *testing.T) {
	for name, c := range map[string]struct {
		bytes int64 // a second
		want  error
	}{"slow": {1, nil}, "hung": {0, graft.ErrUnavailable}} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T) {
				r := newRig(t, Options{})
				r.through(&uplink{before: func(ctx context.Context, _ int64) error {
					for i := 0; i < 100 && sleep(ctx, time.Second); i++ {
						if c.bytes > 0 {
							remote.MeterOf(ctx).Add(c.bytes)
						}
					}
					return nil
				}})
				r.fsync(0, 1, 1)
				r.Sync(SyncOptions{Push: true})
				synctest.Wait()
				wantError(t, r.AwaitPush(), c.want)
			})
		})
	}
}
