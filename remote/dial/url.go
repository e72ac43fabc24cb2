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

// An address is the parsed and checked URL of a remote. Either server or store is set.
type address struct {
	server *url.URL
	// pagestore is the same as server, unless separate processes serve the pages.
	pagestore *url.URL

	store objstore.Location
}

// Normalize checks a remote's URL, and returns the form in which to store and show it.
// That form holds no secret, and means the same in any working directory and
// environment.
func Normalize(url string) (string, error) {
	addr, err := parse(url)
	if err != nil {
		return "", err
	}
	switch {
	case addr.server == nil:
		return addr.store.String(), nil
	case *addr.pagestore == *addr.server:
		return addr.server.String(), nil
	}
	readable := strings.NewReplacer("%3A", ":", "%2F", "/")
	return addr.server.String() + "?pagestore=" + readable.Replace(escape(addr.pagestore)), nil
}

func escape(u *url.URL) string { return url.QueryEscape(u.String()) }

func parse(rawURL string) (addr address, err error) {
	u, err := transport.ParseURL(rawURL)
	if err != nil {
		return addr, err
	}
	switch u.Scheme {
	case "http", "https":
		return parseServers(u)
	case "file", "s3":
		addr.store, err = objstore.ParseLocation(rawURL)
		endpoint := cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
		if err == nil && addr.store.IsS3() && addr.store.Endpoint == nil && endpoint != "" {
			addr.store.Endpoint, err = objstore.ParseEndpoint(endpoint)
		}
		return addr, err
	}
	u.RawQuery = ""
	return addr, fmt.Errorf("%w: %q is no remote's URL: use file:///DIR, s3://BUCKET/PREFIX, http://HOST:PORT or https://HOST", graft.ErrInvalid, u)
}

func parseServers(u *url.URL) (addr address, err error) {
	query, err := transport.Parameters(u, "pagestore")
	if err != nil {
		return addr, err
	}
	addr.server, err = serverBase(u)
	if err != nil {
		return addr, err
	}
	addr.pagestore = addr.server
	if query.Has("pagestore") {
		if u, err = transport.ParseURL(query.Get("pagestore")); err == nil {
			addr.pagestore, err = serverBase(u)
		}
	}
	return addr, err
}

func serverBase(u *url.URL) (*url.URL, error) {
	if u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("%w: a server's URL is http://HOST:PORT or https://HOST", graft.ErrInvalid)
	}
	return &url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host), Path: strings.TrimRight(u.Path, "/")}, nil
}

func (addr address) usesTLS() bool {
	if addr.server != nil {
		return addr.server.Scheme == "https" || addr.pagestore.Scheme == "https"
	}
	return addr.store.IsS3() && (addr.store.Endpoint == nil || addr.store.Endpoint.Scheme == "https")
}
