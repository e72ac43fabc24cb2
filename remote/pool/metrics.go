package pool

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graft"
)

// callMetrics counts and times the calls of all the remotes in a pool.
type callMetrics struct {
	requests *prometheus.CounterVec
	errors   *prometheus.CounterVec
	latency  *prometheus.HistogramVec
}

func newCallMetrics(registry prometheus.Registerer) *callMetrics {
	with := promauto.With(registry)
	return &callMetrics{
		requests: with.NewCounterVec(prometheus.CounterOpts{Name: "graft_remote_requests_total", Help: "Calls of a remote."}, []string{"call"}),
		errors:   with.NewCounterVec(prometheus.CounterOpts{Name: "graft_remote_errors_total", Help: "Calls of a remote that failed."}, []string{"call", "kind"}),
		latency: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "graft_remote_request_seconds", Help: "How long calls of a remote took.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 16),
		}, []string{"call"}),
	}
}

func (m *callMetrics) observe(call string, took time.Duration, err error) {
	m.requests.WithLabelValues(call).Inc()
	m.latency.WithLabelValues(call).Observe(took.Seconds())
	if err != nil && !errors.Is(err, context.Canceled) {
		m.errors.WithLabelValues(call, errorKind(err)).Inc()
	}
}

func errorKind(err error) string {
	switch {
	case errors.Is(err, graft.ErrUnavailable), errors.Is(err, context.DeadlineExceeded):
		return "unavailable"
	case errors.Is(err, graft.ErrDenied):
		return "denied"
	case errors.Is(err, graft.ErrConflict):
		return "conflict"
	case errors.Is(err, graft.ErrDamaged):
		return "damaged"
	case errors.Is(err, graft.ErrNotFound), errors.Is(err, graft.ErrDeleted):
		return "not_found"
	}
	return "other"
}
