package pool

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graft"
	"graft/remote"
)

// A fakeRemote answers Lookup with its own URL as the volume's name.
type fakeRemote struct {
	remote.Remote
	url    string
	err    error
	closed atomic.Bool
}

func (f *fakeRemote) Lookup(context.Context, string) (remote.Volume, error) {
	return remote.Volume{Name: f.url}, f.err
}

func (f *fakeRemote) PullGraft(_ context.Context, req remote.PullRequest) (remote.Graft, error) {
	time.Sleep(req.Wait)
	if f.closed.Load() {
		return remote.Graft{}, errors.New("closed during a call")
	}
	return remote.Graft{}, nil
}

func (f *fakeRemote) Close() error {
	f.closed.Store(true)
	return nil
}

type fixture struct {
	*Pool
	registry *prometheus.Registry
	dialed   []*fakeRemote
}

func newFixture() *fixture {
	f := &fixture{registry: prometheus.NewRegistry()}
	f.Pool = New(func(url string, _ remote.Credentials) (remote.Remote, error) {
		if url == "" {
			return nil, graft.ErrInvalid
		}
		opened := &fakeRemote{url: url}
		f.dialed = append(f.dialed, opened)
		return opened, nil
	}, f.registry)
	return f
}

func wantAnswerFrom(ctx context.Context, t *testing.T, r remote.Remote, url string) {
	t.Helper()
	if volume, err := r.Lookup(ctx, "v"); err != nil || volume.Name != url {
		t.Fatalf("the answer came from %q with error %v, want %q", volume.Name, err, url)
	}
}

func TestEachEndpointIsDialedOnce(t *testing.T) {
	f := newFixture()
	for range 2 {
		wantAnswerFrom(t.Context(), t, f.Get(Endpoint{URL: "a"}), "a")
		wantAnswerFrom(t.Context(), t, f.Get(Endpoint{URL: "a", Credentials: remote.Credentials{Token: "other"}}), "a")
		wantAnswerFrom(t.Context(), t, f.Get(Endpoint{URL: "b"}), "b")
	}
	if len(f.dialed) != 3 {
		t.Errorf("dialed %d times for 3 endpoints", len(f.dialed))
	}
}

func TestCallFailsWithTheDialError(t *testing.T) {
	if _, err := newFixture().Get(Endpoint{}).Lookup(t.Context(), "v"); !errors.Is(err, graft.ErrInvalid) {
		t.Errorf("got %v, want the error of the dial", err)
	}
}

func TestRemoteClosesAfterItsLastUser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture()
		wantClosedAfter := func(wait time.Duration, want bool) {
			t.Helper()
			time.Sleep(wait)
			if got := f.dialed[0].closed.Load(); got != want {
				t.Fatalf("closed is %v, want %v", got, want)
			}
		}
		r := f.Get(Endpoint{URL: "a"})
		wantAnswerFrom(t.Context(), t, r, "a")
		if err := r.Close(); err != nil {
			t.Fatal(err)
		}
		r.Release()
		wantClosedAfter(idleTimeout/2, false)

		r = f.Get(Endpoint{URL: "a"})
		wantClosedAfter(2*idleTimeout, false)
		r.Release()
		wantClosedAfter(idleTimeout-time.Second, false)
		wantClosedAfter(2*time.Second, true)

		wantAnswerFrom(t.Context(), t, r, "a")
		if len(f.dialed) != 2 {
			t.Errorf("a call after the close made %d dials in all, want 2", len(f.dialed))
		}
	})
}

func TestRemoteStaysOpenDuringACall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture().Get(Endpoint{URL: "a"})
		time.AfterFunc(time.Second, r.Release)
		if _, err := r.PullGraft(t.Context(), remote.PullRequest{Wait: 3 * idleTimeout}); err != nil {
			t.Error(err)
		}
	})
}

func TestRedirectAffectsOnlyItsContext(t *testing.T) {
	f := newFixture()
	own := f.Get(Endpoint{URL: "own"})
	wantAnswerFrom(Redirect(t.Context(), f.Get(Endpoint{URL: "backup"})), t, own, "backup")
	wantAnswerFrom(t.Context(), t, own, "own")
}

func TestServePages(t *testing.T) {
	f := newFixture()
	ctx := t.Context()
	own := f.Get(Endpoint{URL: "own"})
	volume := graft.NewVolumeID()

	stopFirst := f.Get(Endpoint{URL: "first"}).ServePages(volume)
	wantAnswerFrom(ctx, t, own.PageSource(volume), "first")
	wantAnswerFrom(ctx, t, own.PageSource(graft.NewVolumeID()), "own")
	wantAnswerFrom(ctx, t, own, "own")

	stopSecond := f.Get(Endpoint{URL: "second"}).ServePages(volume)
	stopFirst()
	wantAnswerFrom(ctx, t, own.PageSource(volume), "second")
	stopSecond()
	// The replica compares the two to learn whether it reads from its own remote.
	if own.PageSource(volume) != remote.Remote(own) {
		t.Error("the volume's own remote is not its page source again")
	}
}

func TestMetricsCountCallsAndKindsOfError(t *testing.T) {
	f := newFixture()
	r := f.Get(Endpoint{URL: "a"})
	for _, wait := range []time.Duration{0, time.Nanosecond} {
		if _, err := r.PullGraft(t.Context(), remote.PullRequest{Wait: wait}); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []error{
		nil, context.Canceled, context.DeadlineExceeded, graft.ErrUnavailable, graft.ErrDenied,
		graft.ErrConflict, graft.ErrDamaged, graft.ErrNotFound, graft.ErrDeleted, graft.ErrInvalid,
	} {
		f.dialed[0].err = want
		if _, err := r.Lookup(t.Context(), "v"); !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}

	families, err := f.registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	got := map[string]float64{}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			name := family.GetName()
			for _, label := range metric.GetLabel() {
				name = fmt.Sprint(name, " ", label.GetValue())
			}
			got[name] = metric.GetCounter().GetValue() + float64(metric.GetHistogram().GetSampleCount())
		}
	}
	want := map[string]float64{
		"graft_remote_requests_total PullGraft":        1,
		"graft_remote_requests_total AwaitGraft":       1,
		"graft_remote_requests_total Lookup":           10,
		"graft_remote_request_seconds PullGraft":       1,
		"graft_remote_request_seconds AwaitGraft":      1,
		"graft_remote_request_seconds Lookup":          10,
		"graft_remote_errors_total Lookup unavailable": 2,
		"graft_remote_errors_total Lookup denied":      1,
		"graft_remote_errors_total Lookup conflict":    1,
		"graft_remote_errors_total Lookup damaged":     1,
		"graft_remote_errors_total Lookup not_found":   2,
		"graft_remote_errors_total Lookup other":       1,
	}
	if !maps.Equal(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
}
