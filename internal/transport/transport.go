// Package transport is how Graft's clients use the network, towards a bucket
// and towards a server alike: a deadline on progress, brief retries, and
// uploads that fit the link.
package transport

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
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
	base       *http.Transport
	patience   time.Duration
	congestion congestion
}

// New returns a Transport that trusts the PEM certificates in rootCAs besides
// the system's.
func New(rootCAs string, patience time.Duration) (*Transport, error) {
	base := &http.Transport{
		Proxy:       http.ProxyFromEnvironment,
		DialContext: dial,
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

// RoundTrip implements http.RoundTripper. The remote.Meter of the request's
// context is told how a slow upload gets on.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	w := newWatch(req.Context(), t.patience, &t.congestion)
	req = req.WithContext(w.ctx)
	if req.Body != nil && req.Body != http.NoBody {
		req.Body = &sentBody{req.Body, w}
		if unknown := req.ContentLength <= 0; unknown || req.ContentLength > smallBody {
			defer w.followUpload()()
		}
	}
	resp, err := t.base.RoundTrip(req)
	w.receiving(false)
	if err != nil {
		err = w.explain(err)
		w.cancel(nil)
		return nil, err
	}
	resp.Body = &receivedBody{ReadCloser: resp.Body, watch: w}
	return resp, nil
}
