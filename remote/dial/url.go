// Package dial turns a URL and the environment into a remote.
package dial

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"strings"

	"graft"
	"graft/internal/objstore"
	"graft/internal/transport"
)

// An address is a remote's checked URL: a server, or else a store.
type address struct {
	server *url.URL
	// pagestore is server, unless that role has processes of its own.
	pagestore *url.URL

	store objstore.Location
}

// Normalize checks a remote's URL, and returns the form to store and show. That
// holds no secret, and means the same in any directory and environment.
func Normalize(url string) (string, error) {
	at, err := parse(url)
	if err != nil {
		return "", err
	}
	switch {
	case at.server == nil:
		return at.store.String(), nil
	case *at.pagestore == *at.server:
		return at.server.String(), nil
	}
	readable := strings.NewReplacer("%3A", ":", "%2F", "/")
	return at.server.String() + "?pagestore=" + readable.Replace(escape(at.pagestore)), nil
}

func escape(u *url.URL) string { return url.QueryEscape(u.String()) }

func parse(rawURL string) (at address, err error) {
	u, err := transport.ParseURL(rawURL)
	if err != nil {
		return at, err
	}
	switch u.Scheme {
	case "http", "https":
		return parseServers(u)
	case "file", "s3":
		at.store, err = objstore.ParseLocation(rawURL)
		endpoint := cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
		if err == nil && at.store.Bucket != "" && at.store.Endpoint == nil && endpoint != "" {
			at.store.Endpoint, err = objstore.ParseEndpoint(endpoint)
		}
		return at, err
	}
	u.RawQuery = ""
	return at, fmt.Errorf("%w: %q is no remote's URL: use file:///DIR, s3://BUCKET/PREFIX, http://HOST:PORT or https://HOST", graft.ErrInvalid, u)
}

func parseServers(u *url.URL) (at address, err error) {
	query, err := transport.Parameters(u, "pagestore")
	if err != nil {
		return at, err
	}
	if at.server, err = serverBase(u); err != nil {
		return at, err
	}
	at.pagestore = at.server
	if query.Has("pagestore") {
		if u, err = transport.ParseURL(query.Get("pagestore")); err == nil {
			at.pagestore, err = serverBase(u)
		}
	}
	return at, err
}

func serverBase(u *url.URL) (*url.URL, error) {
	if u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("%w: a server's URL is http://HOST:PORT or https://HOST", graft.ErrInvalid)
	}
	return &url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host), Path: strings.TrimRight(u.Path, "/")}, nil
}

func (at address) usesTLS() bool {
	if at.server != nil {
		return at.server.Scheme == "https" || at.pagestore.Scheme == "https"
	}
	return at.store.Bucket != "" && (at.store.Endpoint == nil || at.store.Endpoint.Scheme == "https")
}
