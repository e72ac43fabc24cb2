package httpapi

import (
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graft/remote"
	"graft/remote/wire"
)

// metrics has no label whose value a client can choose. So there are few series, and
// they reveal nothing about volumes.
type metrics struct {
	calls          *prometheus.CounterVec
	seconds        *prometheus.HistogramVec
	inFlight       *prometheus.GaugeVec
	pagesRead      prometheus.Counter
	pagesWritten   prometheus.Counter
	collections    *prometheus.CounterVec
	collectedBytes prometheus.Counter
}

func newMetrics(registry prometheus.Registerer, r remote.Remote) *metrics {
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: "graft_server_" + name, Help: help}
	}
	if cache, ok := r.(interface{ CacheReads() (hits, misses uint64) }); ok {
		with.NewCounterFunc(counter("cache_hits_total", "Reads of segments that the cache served."), func() float64 {
			hits, _ := cache.CacheReads()
			return float64(hits)
		})
		with.NewCounterFunc(counter("cache_misses_total", "Reads of segments that went to the store."), func() float64 {
			_, misses := cache.CacheReads()
			return float64(misses)
		})
	}
	return &metrics{
		calls: with.NewCounterVec(counter("calls_total", "Calls that have ended."), []string{"call", "outcome"}),
		seconds: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "graft_server_call_seconds", Help: "Latency of calls. That of PullGraft includes its wait for news.",
			Buckets: prometheus.ExponentialBuckets(0.001, 2, 17),
		}, []string{"call"}),
		inFlight:       with.NewGaugeVec(prometheus.GaugeOpts{Name: "graft_server_calls_in_flight", Help: "Calls that have not ended."}, []string{"call"}),
		pagesRead:      with.NewCounter(counter("pages_read_total", "Pages sent to clients.")),
		pagesWritten:   with.NewCounter(counter("pages_written_total", "Pages stored for clients.")),
		collections:    with.NewCounterVec(counter("collections_total", "Collections in the background."), []string{"outcome"}),
		collectedBytes: with.NewCounter(counter("collected_bytes_total", "Bytes that collections in the background deleted.")),
	}
}

// observe counts a call as in flight. The function that it returns records the call's
// end in the metrics and the log.
func (s *Service) observe(c *call, r *http.Request) (ended func()) {
	start := time.Now()
	inFlight := s.metrics.inFlight.WithLabelValues(c.route.name)
	inFlight.Inc()
	return func() {
		inFlight.Dec()
		seconds := time.Since(start).Seconds()
		outcome := wire.Outcome(c.err)
		if c.err != nil && r.Context().Err() != nil {
			outcome = "cancelled"
		}
		s.metrics.calls.WithLabelValues(c.route.name, outcome).Inc()
		s.metrics.seconds.WithLabelValues(c.route.name).Observe(seconds)

		level := levelOf(c.route, outcome)
		if !s.opts.Logger.Enabled(r.Context(), level) {
			return
		}
		attrs := []slog.Attr{slog.String("call", c.route.name), slog.String("outcome", outcome), slog.Float64("seconds", seconds), slog.String("peer", r.RemoteAddr)}
		if !c.volume.IsZero() {
			attrs = append(attrs, slog.String("volume", c.volume.String()))
		}
		if c.err != nil {
			attrs = append(attrs, slog.String("error", wire.FromError(c.err).Message()))
		}
		s.opts.Logger.LogAttrs(r.Context(), level, "call", attrs...)
	}
}

// levelOf returns a call's log level. Everyday calls are logged only at debug level. So
// are calls that were refused as busy, since logging them would add to the load.
func levelOf(r route, outcome string) slog.Level {
	switch outcome {
	case "internal", "damaged":
		return slog.LevelError
	case "denied", "unavailable", "unsupported", "too_large":
		return slog.LevelWarn
	case "ok":
		switch r.name {
		case "Create", "Fork", "Restore", "Delete", "Checkpoint", "Collect":
			return slog.LevelInfo
		}
	}
	return slog.LevelDebug
}
