// Package httpapi serves a remote.Remote over HTTP, with tokens, limits,
// metrics and logs. It keeps no state that a client depends on.
//
// A request passes through Service.intercept, which checks its token and takes its
// share of the budgets. A handler of metastore or pagestore then decodes it, checks
// that the token covers the volume, and calls the remote.
//
// Only the packages graft and remote/lite are offered to other programs. This package
// may change at any time.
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

// ParseRole returns the role with that name.
func ParseRole(text string) (Role, error) {
	if role := Role(text); role == All || role == Metastore || role == Pagestore {
		return role, nil
	}
	return "", errors.New("a role is all, metastore or pagestore")
}

// Options configure a Service. The zero value serves every call, and needs no token.
type Options struct {
	Role Role
	// If there are Keys, every call needs a token that was signed with one of them.
	Keys   []ed25519.PublicKey
	Limits Limits
	// Registry is served at /metrics, with the Service's own metrics added.
	Registry *prometheus.Registry
	Logger   *slog.Logger
	// Heartbeat is the longest silence in a response. The default is wire.Heartbeat.
	Heartbeat time.Duration
}

// A Service is the http.Handler of a Graft server.
type Service struct {
	remote      remote.Remote
	opts        Options
	mux         *http.ServeMux
	budgets     *budgets
	auth        *authorizer
	metrics     *metrics
	errorWriter *connect.ErrorWriter

	// stopping ends when the service stops taking calls.
	stopping context.Context
	stop     context.CancelFunc
}

// New returns a Service for a remote. The caller still has to close the remote.
func New(r remote.Remote, opts Options) *Service {
	opts.Role = cmp.Or(opts.Role, All)
	opts.Registry = cmp.Or(opts.Registry, prometheus.NewRegistry())
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.Heartbeat = cmp.Or(opts.Heartbeat, wire.Heartbeat)
	s := &Service{
		remote: r, opts: opts, mux: http.NewServeMux(), budgets: newBudgets(opts.Limits), auth: newAuthorizer(opts.Keys, r),
		metrics: newMetrics(opts.Registry, r), errorWriter: connect.NewErrorWriter(),
	}
	s.stopping, s.stop = context.WithCancel(context.Background())

	// Compressed requests are refused, so that a request's length limits its memory.
	options := connect.WithHandlerOptions(connect.WithCompression("gzip", nil, nil),
		connect.WithReadMaxBytes(maxCommitBytes), connect.WithInterceptors(errorInterceptor{}))
	prefix, handler := wireconnect.NewMetastoreHandler(&metastore{
		remote: r, auth: s.auth, budgets: s.budgets, metrics: s.metrics,
		heartbeat: opts.Heartbeat, role: opts.Role, stopping: s.stopping,
	}, options)
	s.mux.Handle(prefix, s.intercept(Metastore, handler))
	prefix, handler = wireconnect.NewPagestoreHandler(&pagestore{remote: r, auth: s.auth, metrics: s.metrics, heartbeat: opts.Heartbeat}, options)
	s.mux.Handle(prefix, s.intercept(Pagestore, handler))
	s.mux.Handle("GET /metrics", promhttp.HandlerFor(opts.Registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	return s
}

func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if headerSize(r) > maxHeaderBytes {
		w.Header().Set("Connection", "close") // otherwise net/http waits for the body
		http.Error(w, "431 Request Header Fields Too Large", http.StatusRequestHeaderFieldsTooLarge)
		return
	}
	s.mux.ServeHTTP(w, r)
}

var errStopping = fmt.Errorf("%w: the server is stopping", graft.ErrUnavailable)

// stopTimeout is how long the calls in flight get to finish when the service stops.
const stopTimeout = 20 * time.Second

// Serve answers calls on a listener until ctx ends. Then it stops accepting calls, fails
// those that are only waiting, and lets the others finish.
func (s *Service) Serve(ctx context.Context, listener net.Listener) error {
	web := &http.Server{
		Handler:           s,
		ReadHeaderTimeout: clientTimeout,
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

// intercept wraps the handler of a role. The handler, which reads the request into
// memory, runs only if the token has the right kind of access and enough budget.
func (s *Service) intercept(role Role, handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{route: routeOf(r.URL.Path), control: http.NewResponseController(w)}
		defer s.observe(c, r)()
		r.Body = &timeoutBody{r.Body, c.control}

		release, err := s.admit(role, c, r)
		c.err = err
		if err != nil {
			// Read the body first. Otherwise a client that is still sending would see a
			// broken connection and not the error.
			_, _ = io.CopyN(io.Discard, r.Body, maxCommitBytes)
			_ = s.errorWriter.Write(w, r, wire.FromError(err))
			return
		}
		defer release()
		r.Body = http.MaxBytesReader(w, r.Body, c.route.maxBytes)
		w.Header().Set("X-Accel-Buffering", "no") // otherwise nginx buffers the heartbeats
		ctx := context.WithValue(r.Context(), callKey{}, c)
		// Maintenance calls are limited by their number and not by memory, because
		// failing one halfway would waste a lot of work.
		if c.route.kind != maintenance {
			ctx = memory.WithAccount(ctx, c.account)
		}
		handler.ServeHTTP(w, r.WithContext(ctx))
	})
}

// admit checks a call's token and role, and takes its share of the budgets.
func (s *Service) admit(role Role, c *call, r *http.Request) (release func(), err error) {
	c.token, c.grant, err = s.auth.authenticate(r)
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
	return s.budgets.admit(c, r.ContentLength)
}
