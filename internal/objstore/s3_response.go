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

// An answerCheck catches the answers that minio would misread. It drops a
// Retry-After, and takes a proxy's "200 OK" for a write that was done, or for an
// empty listing.
type answerCheck struct{ next http.RoundTripper }

func (c answerCheck) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := c.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if err = transport.AskedToWait(req.URL.Host, resp); err != nil {
		err = verdict{err}
	} else if resp.StatusCode == http.StatusOK {
		err = checkSuccess(req, resp)
	}
	if err != nil {
		_ = resp.Body.Close() // nothing in it counts
		return nil, err
	}
	return resp, nil
}

func checkSuccess(req *http.Request, resp *http.Response) error {
	foreign := resp.ContentLength != 0 && strings.HasPrefix(resp.Header.Get("Content-Type"), "text/html")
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
		foreign = !bytes.Contains(start, []byte("ListBucket")) && !bytes.Contains(start, []byte("ListObjects"))
	}
	if foreign {
		return verdict{errForeign(req.URL.Host, resp.StatusCode)}
	}
	return nil
}

// errForeign is an answer that says nothing about the store, such as a proxy
// gives while the store is away.
func errForeign(host string, status int) error {
	return fmt.Errorf("%w: %s answered %d %s, but not as an S3 server does: check the endpoint, and any proxy before it",
		graft.ErrUnavailable, host, status, http.StatusText(status))
}
