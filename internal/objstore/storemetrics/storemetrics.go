// Package storemetrics counts and times the requests to object stores.
package storemetrics

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graft/internal/objstore"
)

// Metrics holds the totals over all the stores that were given to Wrap.
type Metrics struct {
	requests *prometheus.CounterVec
	bytes    *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
}

// New registers the metrics.
func New(registry prometheus.Registerer) *Metrics {
	factory := promauto.With(registry)
	return &Metrics{
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "graft_store_requests_total", Help: "Requests to the object store. One with its retries, or a whole listing, counts once.",
		}, []string{"op", "outcome"}),
		bytes: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "graft_store_bytes_total", Help: "Bytes read from and written to the object store.",
		}, []string{"op"}),
		seconds: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "graft_store_request_seconds", Help: "Latency of the object store; of a listing, until its first entry.",
			Buckets: prometheus.ExponentialBuckets(0.001, 2, 15),
		}, []string{"op"}),
	}
}

// Wrap returns a store that passes each call on to inner, and records it.
func (m *Metrics) Wrap(inner objstore.Store) objstore.Store { return store{inner, m} }

// record counts one request, and returns err unchanged.
func (m *Metrics) record(op string, took time.Duration, bytes int, err error) error {
	outcome := "error"
	switch {
	case err == nil:
		outcome = "ok"
		if bytes > 0 {
			m.bytes.WithLabelValues(op).Add(float64(bytes))
		}
	case errors.Is(err, objstore.ErrNoObject):
		outcome = "missing"
	case errors.Is(err, objstore.ErrObjectExists):
		outcome = "exists"
	case errors.Is(err, context.Canceled):
		outcome = "cancelled"
	}
	m.requests.WithLabelValues(op, outcome).Inc()
	m.seconds.WithLabelValues(op).Observe(took.Seconds())
	return err
}

func (m *Metrics) measure(op string, bytes int, request func() error) error {
	start := time.Now()
	err := request()
	return m.record(op, time.Since(start), bytes, err)
}

type store struct {
	inner objstore.Store
	*Metrics
}

func (s store) Get(ctx context.Context, key string) ([]byte, error) {
	start := time.Now()
	data, err := s.inner.Get(ctx, key)
	return data, s.record("get", time.Since(start), len(data), err)
}

func (s store) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	return s.measure("get", int(size), func() error { return s.inner.GetRange(ctx, key, offset, size, buffers) })
}

func (s store) Stat(ctx context.Context, key string) (objstore.Object, error) {
	start := time.Now()
	object, err := s.inner.Stat(ctx, key)
	return object, s.record("get", time.Since(start), 0, err)
}

func (s store) Create(ctx context.Context, key string, data []byte) error {
	return s.measure("put", len(data), func() error { return s.inner.Create(ctx, key, data) })
}

func (s store) Put(ctx context.Context, key string, data []byte) error {
	return s.measure("put", len(data), func() error { return s.inner.Put(ctx, key, data) })
}

func (s store) Delete(ctx context.Context, key string) error {
	return s.measure("delete", 0, func() error { return s.inner.Delete(ctx, key) })
}

func (s store) List(ctx context.Context, prefix string, limit int) iter.Seq2[objstore.Object, error] {
	return measureListing(s.Metrics, s.inner.List(ctx, prefix, limit))
}

func (s store) Folders(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return measureListing(s.Metrics, s.inner.Folders(ctx, prefix))
}

func measureListing[T any](m *Metrics, entries iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		start := time.Now()
		var took time.Duration
		var failure error
		for entry, err := range entries {
			if took == 0 {
				took = time.Since(start)
			}
			failure = err
			if !yield(entry, err) {
				break
			}
		}
		if took == 0 {
			took = time.Since(start)
		}
		_ = m.record("list", took, 0, failure) // the error has already been yielded
	}
}
