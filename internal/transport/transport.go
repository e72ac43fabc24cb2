// Package transport is how Graft's clients use the network, towards a bucket
// and towards a server alike: a deadline on progress, and brief retries.
package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"graft"
)

// Patience is how long a peer may move no byte before a request is given up.
const Patience = 10 * time.Second

// ErrStalled ends a request whose peer moved no byte for too long.
var ErrStalled = errors.New("no progress")

// A Transport makes HTTP/1.1 requests that fail with ErrStalled when the peer
// falls silent. Time spent waiting for the caller does not count.
type Transport struct {
	base     *http.Transport
	patience time.Duration
}

// New returns a Transport that trusts the PEM certificates in rootCAs besides
// the system's.
func New(rootCAs string, patience time.Duration) (*Transport, error) {
	base := &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		// Reads fan out widely, and a new connection costs round trips.
		MaxIdleConnsPerHost: 256,
		IdleConnTimeout:     time.Minute,
		TLSHandshakeTimeout: patience,
		DisableCompression:  true,
		TLSClientConfig:     &tls.Config{MinVersion: tls.VersionTLS12},
	}
	if rootCAs != "" {
		pool, err := x509.SystemCertPool()
		if err != nil {
			pool = x509.NewCertPool()
		}
		if !pool.AppendCertsFromPEM([]byte(rootCAs)) {
			return nil, fmt.Errorf("%w: SSL_CERT_FILE holds no PEM certificate", graft.ErrInvalid)
		}
		base.TLSClientConfig.RootCAs = pool
	}
	return &Transport{base: base, patience: patience}, nil
}

// CloseIdleConnections frees what the Transport holds between requests.
func (t *Transport) CloseIdleConnections() { t.base.CloseIdleConnections() }

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(req.Context())
	w := &watch{ctx: ctx, cancel: cancel, patience: t.patience}
	w.timer = time.AfterFunc(t.patience, func() { cancel(fmt.Errorf("%w for %s", ErrStalled, t.patience)) })

	req = req.WithContext(ctx)
	if req.Body != nil && req.Body != http.NoBody {
		req.Body = &sentBody{req.Body, w}
	}
	resp, err := t.base.RoundTrip(req)
	w.answer()
	if err != nil {
		err = w.explain(err)
		cancel(nil)
		return nil, err
	}
	resp.Body = &receivedBody{resp.Body, w}
	return resp, nil
}

// A watch times the waits for the peer within one request.
type watch struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	patience time.Duration
	timer    *time.Timer

	mu       sync.Mutex // guards answered, and the timer until then
	answered bool
}

func (w *watch) answer() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answered = true
	w.timer.Stop()
}

func (w *watch) sending(waitsForPeer bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.answered:
	case waitsForPeer:
		w.timer.Reset(w.patience)
	default:
		w.timer.Stop()
	}
}

func (w *watch) explain(err error) error {
	if cause := context.Cause(w.ctx); err != nil && errors.Is(cause, ErrStalled) {
		return cause
	}
	return err
}

type sentBody struct {
	io.ReadCloser
	watch *watch
}

func (b *sentBody) Read(p []byte) (int, error) {
	b.watch.sending(false)
	defer b.watch.sending(true)
	return b.ReadCloser.Read(p)
}

type receivedBody struct {
	io.ReadCloser
	watch *watch
}

func (b *receivedBody) Read(p []byte) (int, error) {
	b.watch.timer.Reset(b.watch.patience)
	n, err := b.ReadCloser.Read(p)
	b.watch.timer.Stop()
	return n, b.watch.explain(err)
}

func (b *receivedBody) Close() error {
	defer b.watch.cancel(nil)
	return b.ReadCloser.Close()
}
