package daemon

import (
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"graft/internal/token"
	"graft/replica"
)

type metrics struct {
	d        *daemon
	registry *prometheus.Registry
}

func newMetrics(d *daemon) *metrics {
	return &metrics{
		d:        d,
		registry: prometheus.NewRegistry(),
	}
}

func (m *metrics) serve(listener net.Listener) {
	m.registry.MustRegister(m, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", m.d.serveHealth)
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	m.d.log.Error("metrics are no longer served", "error", server.Serve(listener))
}

// A figure is a metric that each live volume has.
type figure struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(replica.Status) float64
}

func volumeFigure(name, help string, kind prometheus.ValueType, value func(replica.Status) float64) figure {
	return figure{prometheus.NewDesc("graft_volume_"+name, help, []string{"volume", "name"}, nil), kind, value}
}

const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue

var (
	mountsDesc = prometheus.NewDesc("graft_mounts", "Mounts that the daemon serves.", nil, nil)
	stateDesc  = prometheus.NewDesc("graft_volume_state", "1 for the state that a volume is in.", []string{"volume", "name", "state"}, nil)
	expiryDesc = prometheus.NewDesc("graft_volume_token_expiry_timestamp_seconds", "When the volume's token expires, if it has one.", []string{"volume", "name"}, nil)

	figures = []figure{
		volumeFigure("lag_commits", "Remote commits that the file does not show yet.", gauge, func(s replica.Status) float64 { return float64(s.BehindCommits) }),
		volumeFigure("unpushed_commits", "Local commits that the remote lacks.", gauge, func(s replica.Status) float64 { return float64(s.UnpushedCommits) }),
		volumeFigure("unpushed_bytes", "Bytes that the remote lacks.", gauge, func(s replica.Status) float64 { return float64(s.UnpushedBytes) }),
		volumeFigure("unpushed_seconds", "The age of the oldest commit that the remote lacks.", gauge, func(s replica.Status) float64 { return unpushedFor(s).Seconds() }),
		volumeFigure("uncommitted_bytes", "Bytes that no commit holds yet.", gauge, func(s replica.Status) float64 { return float64(s.UncommittedBytes) }),
		volumeFigure("remote_lsn", "The remote commit that the file is based on.", gauge, func(s replica.Status) float64 { return float64(s.RemoteLSN) }),
		volumeFigure("size_bytes", "The file's size.", gauge, func(s replica.Status) float64 { return float64(s.Length) }),
		volumeFigure("cached_bytes", "Bytes that are on this disk.", gauge, func(s replica.Status) float64 { return float64(s.CachedBytes) }),
		volumeFigure("fetched_bytes_total", "Bytes downloaded.", counter, func(s replica.Status) float64 { return float64(s.FetchedBytes) }),
		volumeFigure("cache_hits_total", "Pages read from this disk.", counter, func(s replica.Status) float64 { return float64(s.CacheHits) }),
		volumeFigure("cache_misses_total", "Pages read from the remote.", counter, func(s replica.Status) float64 { return float64(s.CacheMisses) }),
	}
)

// Describe and Collect read the volumes when they are scraped, and not before.
func (m *metrics) Describe(descs chan<- *prometheus.Desc) {
	descs <- mountsDesc
	descs <- stateDesc
	descs <- expiryDesc
	for _, f := range figures {
		descs <- f.desc
	}
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	if !m.d.beginCall() {
		return
	}
	defer m.d.calls.Done()
	var mounts float64
	for _, v := range m.d.allVolumes() {
		if _, mount := v.state(); mount != nil {
			mounts++
		}
		if v.past != "" {
			continue
		}
		status, id, name := v.Status(), v.ID().String(), v.Name()
		out <- prometheus.MustNewConstMetric(stateDesc, gauge, 1, id, name, string(status.State))
		settings, _ := v.state()
		if grant, ok := token.Peek(settings.Credentials.Token); ok {
			out <- prometheus.MustNewConstMetric(expiryDesc, gauge, float64(grant.Expires.Unix()), id, name)
		}
		for _, f := range figures {
			out <- prometheus.MustNewConstMetric(f.desc, f.kind, f.value(status), id, name)
		}
	}
	out <- prometheus.MustNewConstMetric(mountsDesc, gauge, mounts)
}
