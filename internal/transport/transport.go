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

// StallTimeout is how long a request may go without moving a byte before it fails.
const StallTimeout = 10 * time.Second

// ErrStalled is the error of a request that moved no byte for too long.
var ErrStalled = errors.New("no progress")

// A Transport makes HTTP/1.1 requests that fail with ErrStalled when the peer neither
// sends nor accepts bytes. Time that a request spends waiting for its caller, to supply
// or to read a body, does not count towards the timeout.
type Transport struct {
	base       *http.Transport
	timeout    time.Duration
	congestion congestion
}

// New returns a Transport with the given stall timeout. It trusts the PEM certificates
// in rootCAs as well as the system's.
func New(rootCAs string, timeout time.Duration) (*Transport, error) {
	base := &http.Transport{
		Proxy:       http.ProxyFromEnvironment,
		DialContext: dialTracked,
		// Reads make many requests at once, and a new connection costs round trips.
		MaxIdleConnsPerHost: 256,
		IdleConnTimeout:     time.Minute,
		TLSHandshakeTimeout: timeout,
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
	return &Transport{base: base, timeout: timeout}, nil
}

// CloseIdleConnections closes the connections that no request is using.
func (t *Transport) CloseIdleConnections() { t.base.CloseIdleConnections() }

// RoundTrip implements http.RoundTripper. It reports the progress of a slow upload to
// the remote.Meter in the request's context.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	detector := newStallDetector(req.Context(), t.timeout, &t.congestion)
	req = req.WithContext(detector.ctx)
	if req.Body != nil && req.Body != http.NoBody {
		req.Body = &requestBody{req.Body, detector}
		if unknown := req.ContentLength <= 0; unknown || req.ContentLength > smallBody {
			stopPolling := detector.pollUpload()
			defer stopPolling()
		}
	}
	resp, err := t.base.RoundTrip(req)
	detector.receiving(waitingForCaller)
	if err != nil {
		err = detector.stallOr(err)
		detector.cancel(nil)
		return nil, err
	}
	resp.Body = &responseBody{ReadCloser: resp.Body, detector: detector}
	return resp, nil
}
