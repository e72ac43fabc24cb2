// Package httpapi serves a remote.Remote over HTTP, with tokens, limits,
// metrics and logs. It keeps no state that a client depends on.
package httpapi

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"graft"
	"graft/remote"
	"graft/remote/wire"
	"graft/remote/wire/wireconnect"
	"graft/server/internal/memory"
)

// A Role is the part of the API that a process serves.
type Role string

// The roles.
const (
	All       Role = "all"
	Metastore Role = "metastore"
	Pagestore Role = "pagestore"
)

// ParseRole reads a role's name.
func ParseRole(text string) (Role, error) {
	if role := Role(text); role == All || role == Metastore || role == Pagestore {
		return role, nil
	}
	return "", errors.New("a role is all, metastore or pagestore")
}

// Options set up a Service. The zero value serves everything to everyone.
type Options struct {
	Role Role
	// Keys, if there are any, make every call need a token that one signed.
	Keys   []ed25519.PublicKey
	Limits Limits
	// Registry is served at /metrics, with the Service's own metrics added.
	Registry *prometheus.Registry
	Logger   *slog.Logger
	// Heartbeat is wire.Heartbeat if zero.
	Heartbeat time.Duration
}

// A Service is the http.Handler of a Graft server.
type Service struct {
	remote  remote.Remote
	opts    Options
	mux     *http.ServeMux
	load    *load
	owners  owners
	metrics *metrics
	refuser *connect.ErrorWriter

	// stopping ends when the service stops taking calls.
	stopping context.Context
	stop     context.CancelFunc
}

// New returns the Service of a remote, which stays the caller's to close.
func New(r remote.Remote, opts Options) *Service {
	opts.Role = cmp.Or(opts.Role, All)
	opts.Registry = cmp.Or(opts.Registry, prometheus.NewRegistry())
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.Heartbeat = cmp.Or(opts.Heartbeat, wire.Heartbeat)
	s := &Service{
		remote: r, opts: opts, mux: http.NewServeMux(), load: newLoad(opts.Limits),
		metrics: newMetrics(opts.Registry, r), refuser: connect.NewErrorWriter(),
	}
	s.stopping, s.stop = context.WithCancel(context.Background())

	// A request is never inflated, so its length bounds its memory.
	options := connect.WithHandlerOptions(connect.WithCompression("gzip", nil, nil),
		connect.WithReadMaxBytes(maxCommitBytes), connect.WithInterceptors(failures{}))
	prefix, handler := wireconnect.NewMetastoreHandler(metastore{s}, options)
	s.mux.Handle(prefix, s.gate(Metastore, handler))
	prefix, handler = wireconnect.NewPagestoreHandler(pagestore{s}, options)
	s.mux.Handle(prefix, s.gate(Pagestore, handler))
	s.mux.Handle("GET /metrics", promhttp.HandlerFor(opts.Registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	return s
}

func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if headerSize(r) > maxHeaderBytes {
		w.Header().Set("Connection", "close") // so that the body is not waited for
		http.Error(w, "431 Request Header Fields Too Large", http.StatusRequestHeaderFieldsTooLarge)
		return
	}
	s.mux.ServeHTTP(w, r)
}

var errStopping = fmt.Errorf("%w: the server is stopping", graft.ErrUnavailable)

// stopTimeout is how long calls in flight may take to end at a stop.
const stopTimeout = 20 * time.Second

// Serve answers on a listener until ctx ends. Then it takes no more calls,
// sends away those that only wait, and lets the others finish.
func (s *Service) Serve(ctx context.Context, listener net.Listener) error {
	web := &http.Server{
		Handler:           s,
		ReadHeaderTimeout: clientPatience,
		// Longer than clients and common proxies keep an idle connection.
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(s.opts.Logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	s.opts.Logger.Info("stopping")
	s.stop()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if web.Shutdown(ctx) != nil {
		s.opts.Logger.Warn("cutting off the calls that are still at work", "after", stopTimeout)
		return web.Close()
	}
	return nil
}

// gate lets a call through to its handler, which reads the request, only once
// its token has the access, and it fits that token's share of the limits.
func (s *Service) gate(role Role, handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{route: routeOf(r.URL.Path), control: http.NewResponseController(w)}
		defer s.observe(c, r)()
		r.Body = &patientBody{r.Body, c.control}

		release, err := s.admit(role, c, r)
		c.err = err
		if err != nil {
			// A client that is still sending would see a broken connection in
			// place of the reason.
			_, _ = io.CopyN(io.Discard, r.Body, maxCommitBytes)
			_ = s.refuser.Write(w, r, wire.FromError(err))
			return
		}
		defer release()
		r.Body = http.MaxBytesReader(w, r.Body, c.route.maxBytes)
		w.Header().Set("X-Accel-Buffering", "no") // or nginx holds heartbeats back
		ctx := context.WithValue(r.Context(), callKey{}, c)
		// Upkeep is bounded by its number, as a refusal midway would waste long work.
		if c.route.kind != upkeep {
			ctx = memory.WithMeter(ctx, c.meter)
		}
		handler.ServeHTTP(w, r.WithContext(ctx))
	})
}

func (s *Service) admit(role Role, c *call, r *http.Request) (release func(), err error) {
	c.token, c.grant, err = s.authenticate(r)
	if err != nil {
		return nil, err
	}
	switch {
	case s.opts.Role != All && s.opts.Role != role:
		return nil, fmt.Errorf("%w: this server is only a %s: use the URL METASTORE?pagestore=PAGESTORE", graft.ErrUnsupported, s.opts.Role)
	case c.route.name == unknownRoute:
		return nil, fmt.Errorf("%w: this server does not know the call %.60q: it may be of an older release",
			graft.ErrUnsupported, strings.TrimPrefix(r.URL.Path, "/"))
	}
	if err := c.route.allow(c.grant); err != nil {
		return nil, err
	}
	return s.load.admit(c, r.ContentLength)
}
