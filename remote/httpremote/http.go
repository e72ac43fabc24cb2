package httpremote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"graft"
	"graft/internal/transport"
	"graft/remote/wire"
)

// An httpClient sends Connect's requests with the token. Unlike an http.Client it
// follows no redirects, which could carry the token to another host.
type httpClient struct {
	transport *transport.Transport
	token     string
}

func (c httpClient) Do(req *http.Request) (*http.Response, error) {
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	resp, err := c.transport.RoundTrip(req)
	if result, ok := req.Context().Value(httpResultKey{}).(*httpResult); ok {
		result.host = req.URL.Host
		result.failure = err
		if err == nil {
			result.status = resp.StatusCode
			result.busy = transport.CheckRetryAfter(req.URL.Host, resp)
			result.notConnect = resp.Header.Get("Content-Type") != req.Header.Get("Content-Type")
		}
	}
	return resp, err
}

// An httpResult records the HTTP details of one request, which Connect's errors omit.
// stream puts it in the request's context, and httpClient fills it in.
type httpResult struct {
	host       string // empty if no request was sent
	failure    error  // set if no response arrived
	status     int
	busy       error // set if the response had a Retry-After header
	notConnect bool  // the response was not in the Connect protocol
}

type httpResultKey struct{}

// classify converts Connect's error for this request into an error that wraps one of
// package graft's kinds. An error from a Graft server carries its own kinds. Any other
// error comes from the network, a proxy, or a server of another type.
func (r *httpResult) classify(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if sent := wire.ToError(err); sent != nil {
		return sent
	}
	if r.host == "" {
		return fmt.Errorf("%w: %s", graft.ErrInvalid, transport.Printable(err.Error()))
	}
	if r.failure != nil || r.status == http.StatusOK && !r.notConnect {
		return transport.Classify(ctx, r.host, cmp.Or(r.failure, errors.Unwrap(err), err))
	}
	description := fmt.Sprintf("%s answered %d %s", r.host, r.status, http.StatusText(r.status))
	switch {
	case r.busy != nil:
		return r.busy
	case r.status == http.StatusNotFound: // a proxy may answer 404 while the server is down
		return fmt.Errorf("%w: %s, which no Graft server does: check the URL, and any proxy before it", graft.ErrUnavailable, description)
	case r.status == http.StatusTooManyRequests:
		return fmt.Errorf("%w: %w: %s", graft.ErrUnavailable, transport.ErrBusy, description)
	case r.status >= 500, r.status == http.StatusRequestTimeout:
		return fmt.Errorf("%w: %s", graft.ErrUnavailable, description)
	case r.status == http.StatusUnauthorized, r.status == http.StatusForbidden:
		return fmt.Errorf("%w: %s, as a proxy or an S3 server would, but no Graft server", graft.ErrDenied, description)
	case r.status == http.StatusRequestEntityTooLarge:
		return fmt.Errorf("%w: %s: raise the proxy's limit on a request's body", graft.ErrTooLarge, description)
	}
	return fmt.Errorf("%w: %s, which no Graft server does: check the URL, and whether it needs https://", graft.ErrInvalid, description)
}
