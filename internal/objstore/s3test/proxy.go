package s3test

import (
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"time"
)

// A Proxy forwards requests to an HTTP server. It can delay them, count them and inject
// faults into them.
type Proxy struct {
	target    *url.URL
	front     *httptest.Server
	transport *http.Transport
	closing   chan struct{}

	mu      sync.Mutex // guards the fields below
	latency time.Duration
	rule    func(Request) Fault
	counts  Counts
}

// A Request describes a request to the rule that picks its fault.
type Request struct {
	// Op is the method, or LIST.
	Op string
	// Key is "bucket/key"; for a listing, "bucket/prefix".
	Key string
	// CreateOnly is set for a PUT with If-None-Match.
	CreateOnly bool
}

// Counts are the traffic since the last Reset.
type Counts struct {
	// Requests counts every request, including those in Gets, Puts and Lists.
	Requests, Gets, Puts, Lists int
	// Faults counts the requests into which a fault was injected.
	Faults int
	// RoundTrips is the longest chain of requests in which each began after
	// the answer to the one before it.
	RoundTrips int
	// BytesUp and BytesDown count the bytes of request and response bodies.
	BytesUp, BytesDown int64
}

// NewProxy starts a Proxy on loopback that forwards to endpoint, such as a Server's.
func NewProxy(endpoint string) (*Proxy, error) {
	target, err := url.Parse(endpoint)
	if err != nil {
		return nil, err
	}
	p := &Proxy{
		target:    target,
		transport: &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true},
		closing:   make(chan struct{}),
	}
	p.front = httptest.NewServer(http.HandlerFunc(p.serve))
	return p, nil
}

// Close stops the proxy.
func (p *Proxy) Close() {
	close(p.closing)
	p.front.CloseClientConnections()
	p.front.Close()
	p.transport.CloseIdleConnections()
}

// Endpoint returns the proxy's http: URL.
func (p *Proxy) Endpoint() string { return p.front.URL }

// URL returns the s3: URL that reaches place, which is "bucket/prefix", through the
// proxy.
func (p *Proxy) URL(place string) string { return storeURL(p.Endpoint(), place) }

// SetLatency delays every request.
func (p *Proxy) SetLatency(latency time.Duration) {
	p.locked(func() { p.latency = latency })
}

// SetRule sets the function that picks each request's fault. With nil, no faults are
// injected. Calls of rule never overlap.
func (p *Proxy) SetRule(rule func(Request) Fault) {
	p.locked(func() { p.rule = rule })
}

// Counts returns the traffic since the last Reset.
func (p *Proxy) Counts() (counts Counts) {
	p.locked(func() { counts = p.counts })
	return counts
}

// Reset sets the counts to zero.
func (p *Proxy) Reset() {
	p.locked(func() { p.counts = Counts{} })
}

func (p *Proxy) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

// admit counts a request and picks its fault. depth is the request's position in a
// chain of sequential requests, for Counts.RoundTrips.
func (p *Proxy) admit(r *http.Request) (fault Fault, latency time.Duration, depth int) {
	req := Request{Op: r.Method, Key: strings.TrimPrefix(r.URL.Path, "/"), CreateOnly: r.Header.Get("If-None-Match") != ""}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.counts.Requests++
	switch query := r.URL.Query(); {
	case query.Has("list-type"):
		req.Op = "LIST"
		req.Key = strings.TrimSuffix(req.Key, "/") + "/" + query.Get("prefix")
		p.counts.Lists++
	case r.Method == http.MethodGet:
		p.counts.Gets++
	case r.Method == http.MethodPut:
		p.counts.Puts++
	}
	if p.rule != nil {
		fault = p.rule(req)
	}
	if fault != None {
		p.counts.Faults++
	}
	return fault, p.latency, p.counts.RoundTrips + 1
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	fault, latency, depth := p.admit(r)
	time.Sleep(latency)
	if p.interceptRequest(w, r, fault) {
		return
	}
	out := r.Clone(r.Context())
	out.RequestURI = ""
	out.URL.Scheme = p.target.Scheme
	out.URL.Host = p.target.Host
	if r.ContentLength != 0 {
		out.Body = io.NopCloser(&countingReader{r.Body, p, &p.counts.BytesUp})
	}
	if fault == IgnoreCondition {
		dropCondition(out)
	}
	resp, err := p.transport.RoundTrip(out)
	if err != nil || fault == LoseReply {
		if err == nil {
			_ = resp.Body.Close()
		}
		panic(http.ErrAbortHandler)
	}
	defer resp.Body.Close()
	p.locked(func() { p.counts.RoundTrips = max(p.counts.RoundTrips, min(depth, p.counts.Requests)) })

	maps.Copy(w.Header(), resp.Header)
	w.WriteHeader(resp.StatusCode)
	body := io.Reader(&countingReader{resp.Body, p, &p.counts.BytesDown})
	if fault == ReverseListing {
		body = reverseListing(body)
	}
	halved := fault == StallBody || fault == CutBody
	if halved {
		body = io.LimitReader(body, resp.ContentLength/2)
	}
	_, err = io.Copy(flusher{w}, body)
	if fault == StallBody {
		p.hang(r)
	}
	if err != nil || halved {
		panic(http.ErrAbortHandler)
	}
}

// A countingReader adds what is read to one of the proxy's counts.
type countingReader struct {
	body  io.Reader
	proxy *Proxy
	count *int64
}

func (m *countingReader) Read(b []byte) (int, error) {
	n, err := m.body.Read(b)
	m.proxy.locked(func() { *m.count += int64(n) })
	return n, err
}

type flusher struct{ w http.ResponseWriter }

func (f flusher) Write(b []byte) (int, error) {
	n, err := f.w.Write(b)
	if err == nil {
		err = http.NewResponseController(f.w).Flush()
	}
	return n, err
}
