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

// A Proxy stands before an HTTP server. It delays, counts and spoils requests.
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

// A Request is what a rule may judge by.
type Request struct {
	// Op is the method, or LIST.
	Op string
	// Key is "bucket/key"; for a listing, "bucket/prefix".
	Key string
	// CreateOnly is a PUT with If-None-Match.
	CreateOnly bool
}

// Counts are the traffic since the last Reset.
type Counts struct {
	// Requests is all of Gets, Puts, Lists and the rest.
	Requests, Gets, Puts, Lists int
	// Faults is how many of them were spoilt.
	Faults int
	// RoundTrips is the longest chain of requests in which each began after
	// the answer to the one before it.
	RoundTrips int
	// BytesUp and BytesDown are those of the bodies.
	BytesUp, BytesDown int64
}

// NewProxy starts a Proxy on loopback before an endpoint, such as a Server's.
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

// URL returns the s3: URL, through the proxy, of a place: "bucket/prefix".
func (p *Proxy) URL(place string) string { return storeURL(p.Endpoint(), place) }

// SetLatency delays every request.
func (p *Proxy) SetLatency(latency time.Duration) {
	p.locked(func() { p.latency = latency })
}

// SetRule has rule pick each request's fault; nil spoils none. Calls of rule
// never overlap.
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

// admit counts a request, and returns its fate and its place in a chain.
func (p *Proxy) admit(r *http.Request) (fault Fault, latency time.Duration, depth int) {
	req := Request{Op: r.Method, Key: strings.TrimPrefix(r.URL.Path, "/"), CreateOnly: r.Header.Get("If-None-Match") != ""}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.counts.Requests++
	switch query := r.URL.Query(); {
	case query.Has("list-type"):
		req.Op, req.Key = "LIST", strings.TrimSuffix(req.Key, "/")+"/"+query.Get("prefix")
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
	if p.spoilRequest(w, r, fault) {
		return
	}
	out := r.Clone(r.Context())
	out.RequestURI, out.URL.Scheme, out.URL.Host = "", p.target.Scheme, p.target.Host
	if r.ContentLength != 0 {
		out.Body = io.NopCloser(&meter{r.Body, p, &p.counts.BytesUp})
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
	body := io.Reader(&meter{resp.Body, p, &p.counts.BytesDown})
	if fault == ReverseListing {
		body = reversed(body)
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

// A meter adds what is read to one of the proxy's counts.
type meter struct {
	body  io.Reader
	proxy *Proxy
	count *int64
}

func (m *meter) Read(b []byte) (int, error) {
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
