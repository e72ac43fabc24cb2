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

// serveMetrics serves /metrics, /healthz and /debug/pprof. The registry already has
// the metrics of the remotes and the object stores.
func (d *daemon) serveMetrics(listener net.Listener, registry *prometheus.Registry) {
	registry.MustRegister(
		volumeCollector{volumes: d.volumes, lifecycle: d.lifecycle},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", d.serveHealth)
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	d.log.Error("metrics are no longer served", "error", server.Serve(listener))
}

// A volumeMetric is reported for each volume, except for fixed mounts.
type volumeMetric struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(replica.Status) float64
}

func newVolumeMetric(name, help string, kind prometheus.ValueType, value func(replica.Status) float64) volumeMetric {
	return volumeMetric{prometheus.NewDesc("graft_volume_"+name, help, []string{"volume", "name"}, nil), kind, value}
}

const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue

var (
	mountsDesc = prometheus.NewDesc("graft_mounts", "Mounts that the daemon serves.", nil, nil)
	stateDesc  = prometheus.NewDesc("graft_volume_state", "1 for the state that a volume is in.", []string{"volume", "name", "state"}, nil)
	expiryDesc = prometheus.NewDesc("graft_volume_token_expiry_timestamp_seconds", "When the volume's token expires, if it has one.", []string{"volume", "name"}, nil)

	volumeMetrics = []volumeMetric{
		newVolumeMetric("lag_commits", "Remote commits that the file does not show yet.", gauge, func(s replica.Status) float64 { return float64(s.BehindCommits) }),
		newVolumeMetric("unpushed_commits", "Local commits that the remote lacks.", gauge, func(s replica.Status) float64 { return float64(s.UnpushedCommits) }),
		newVolumeMetric("unpushed_bytes", "Bytes that the remote lacks.", gauge, func(s replica.Status) float64 { return float64(s.UnpushedBytes) }),
		newVolumeMetric("unpushed_seconds", "The age of the oldest commit that the remote lacks.", gauge, func(s replica.Status) float64 { return unpushedAge(s).Seconds() }),
		newVolumeMetric("uncommitted_bytes", "Bytes that no commit holds yet.", gauge, func(s replica.Status) float64 { return float64(s.UncommittedBytes) }),
		newVolumeMetric("remote_lsn", "The remote commit that the file is based on.", gauge, func(s replica.Status) float64 { return float64(s.RemoteLSN) }),
		newVolumeMetric("size_bytes", "The file's size.", gauge, func(s replica.Status) float64 { return float64(s.Length) }),
		newVolumeMetric("cached_bytes", "Bytes that are on this disk.", gauge, func(s replica.Status) float64 { return float64(s.CachedBytes) }),
		newVolumeMetric("fetched_bytes_total", "Bytes downloaded.", counter, func(s replica.Status) float64 { return float64(s.FetchedBytes) }),
		newVolumeMetric("cache_hits_total", "Pages read from this disk.", counter, func(s replica.Status) float64 { return float64(s.CacheHits) }),
		newVolumeMetric("cache_misses_total", "Pages read from the remote.", counter, func(s replica.Status) float64 { return float64(s.CacheMisses) }),
	}
)

// A volumeCollector reads the status of the volumes at each scrape.
type volumeCollector struct {
	volumes   *volumeTable
	lifecycle *lifecycle
}

func (c volumeCollector) Describe(descs chan<- *prometheus.Desc) {
	descs <- mountsDesc
	descs <- stateDesc
	descs <- expiryDesc
	for _, metric := range volumeMetrics {
		descs <- metric.desc
	}
}

func (c volumeCollector) Collect(out chan<- prometheus.Metric) {
	if !c.lifecycle.beginCall() {
		return
	}
	defer c.lifecycle.endCall()
	var mounts float64
	for _, v := range c.volumes.all() {
		if v.currentMount() != nil {
			mounts++
		}
		if v.isFixed() {
			continue
		}
		status := v.replica.Status()
		id := v.id().String()
		name := v.replica.Name()
		out <- prometheus.MustNewConstMetric(stateDesc, gauge, 1, id, name, string(status.State))
		if grant, ok := token.Peek(v.currentSettings().Credentials.Token); ok {
			out <- prometheus.MustNewConstMetric(expiryDesc, gauge, float64(grant.Expires.Unix()), id, name)
		}
		for _, metric := range volumeMetrics {
			out <- prometheus.MustNewConstMetric(metric.desc, metric.kind, metric.value(status), id, name)
		}
	}
	out <- prometheus.MustNewConstMetric(mountsDesc, gauge, mounts)
}
