package objstore

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"

	"graft"
	"graft/internal/transport"
)

// A responseCheck is an http.RoundTripper that turns into errors the responses that
// minio would misread. minio ignores Retry-After. It also mistakes a proxy's "200 OK"
// page for a successful write, or for an empty listing.
type responseCheck struct{ next http.RoundTripper }

func (c responseCheck) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := c.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if err = transport.CheckRetryAfter(req.URL.Host, resp); err != nil {
		err = classifiedError{err}
	} else if resp.StatusCode == http.StatusOK {
		err = checkSuccess(req, resp)
	}
	if err != nil {
		_ = resp.Body.Close() // the body is of no use
		return nil, err
	}
	return resp, nil
}

// checkSuccess fails if a "200 OK" response does not look like an S3 server's.
func checkSuccess(req *http.Request, resp *http.Response) error {
	notS3 := resp.ContentLength != 0 && strings.HasPrefix(resp.Header.Get("Content-Type"), "text/html")
	if req.URL.Query().Has("list-type") {
		body := bufio.NewReader(resp.Body)
		resp.Body = struct {
			io.Reader
			io.Closer
		}{body, resp.Body}
		start, err := body.Peek(body.Size())
		if err != nil && err != io.EOF {
			return err
		}
		notS3 = !bytes.Contains(start, []byte("ListBucket")) && !bytes.Contains(start, []byte("ListObjects"))
	}
	if notS3 {
		return classifiedError{errNotS3(req.URL.Host, resp.StatusCode)}
	}
	return nil
}

// errNotS3 is the error for a response that says nothing about the store, such as the
// page that a proxy serves while the store is down.
func errNotS3(host string, status int) error {
	return fmt.Errorf("%w: %s answered %d %s, but not as an S3 server does: check the endpoint, and any proxy before it",
		graft.ErrUnavailable, host, status, http.StatusText(status))
}
