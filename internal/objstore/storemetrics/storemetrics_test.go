package storemetrics

import (
	"context"
	"errors"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graft"
	"graft/internal/objstore"
	"graft/internal/objstore/memstore"
)

// values returns a metric's counters, or its histograms' sums, by their label values.
func values(t *testing.T, registry *prometheus.Registry, name string) map[string]float64 {
	t.Helper()
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	result := map[string]float64{}
	for _, family := range families {
		if family.GetName() != name {
			continue
		}
		for _, metric := range family.GetMetric() {
			var labels []string
			for _, label := range metric.GetLabel() {
				labels = append(labels, label.GetValue())
			}
			result[strings.Join(labels, " ")] = metric.GetCounter().GetValue() + metric.GetHistogram().GetSampleSum()
		}
	}
	return result
}

func TestRequestsAreCountedByOperationAndOutcome(t *testing.T) {
	registry := prometheus.NewRegistry()
	s := New(registry).Wrap(memstore.New())
	want := func(err, kind error) {
		t.Helper()
		if !errors.Is(err, kind) {
			t.Fatalf("got the error %v, want %v", err, kind)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	want(s.Create(ctx, "a/key", []byte("12345")), nil)
	want(s.Create(ctx, "a/key", []byte("123")), objstore.ErrObjectExists)
	want(s.Put(ctx, "a/other", []byte("1")), nil)
	_, err := s.Get(ctx, "a/key")
	want(err, nil)
	want(objstore.ReadAt(ctx, s, "a/key", 1, make([]byte, 2)), nil)
	want(objstore.ReadAt(ctx, s, "a/key", 9, make([]byte, 2)), graft.ErrDamaged)
	_, err = s.Stat(ctx, "missing")
	want(err, objstore.ErrNoObject)
	want(s.Delete(ctx, "a/key"), nil)
	cancel()
	for _, err := range s.Folders(ctx, "") {
		want(err, context.Canceled)
	}

	wantRequests := map[string]float64{"put ok": 2, "put exists": 1, "get ok": 2, "get error": 1, "get missing": 1, "delete ok": 1, "list cancelled": 1}
	if got := values(t, registry, "graft_store_requests_total"); !maps.Equal(got, wantRequests) {
		t.Errorf("requests: %v", got)
	}
	if got := values(t, registry, "graft_store_bytes_total"); !maps.Equal(got, map[string]float64{"put": 6, "get": 7}) {
		t.Errorf("bytes: %v", got)
	}
}

func TestAListingCountsOnceAndIsTimedToItsFirstEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		inner := memstore.New()
		if err := errors.Join(inner.Put(t.Context(), "a/1", nil), inner.Put(t.Context(), "a/2", nil)); err != nil {
			t.Fatal(err)
		}
		registry := prometheus.NewRegistry()
		s := New(registry).Wrap(inner.WithHook(func(_ context.Context, _ *memstore.Request, perform func() error) error {
			time.Sleep(2 * time.Second)
			return perform()
		}))
		for _, err := range s.List(t.Context(), "a/", 0) {
			if err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Minute)
		}
		requests := values(t, registry, "graft_store_requests_total")
		seconds := values(t, registry, "graft_store_request_seconds")
		if requests["list ok"] != 1 || seconds["list"] != 2 {
			t.Errorf("requests: %v, seconds: %v", requests, seconds)
		}
	})
}
