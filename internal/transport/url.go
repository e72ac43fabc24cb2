package transport

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"graft"
)

// ParseURL parses a URL, and checks that it is safe to store and to show: it may hold
// no user name or password. An absolute path is taken as a file: URL. Errors never
// quote the URL, in case someone has put a secret in it.
func ParseURL(rawURL string) (*url.URL, error) {
	rawURL = strings.TrimSpace(rawURL)
	if strings.HasPrefix(rawURL, "/") && !strings.HasPrefix(rawURL, "//") {
		return &url.URL{Scheme: "file", Path: rawURL}, nil
	}
	u, err := url.Parse(rawURL)
	switch {
	case err == nil && u.User != nil, err != nil && strings.Contains(rawURL, "@"):
		return nil, fmt.Errorf("%w: a URL may hold no user or password: use AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or GRAFT_TOKEN", graft.ErrInvalid)
	case err != nil:
		return nil, fmt.Errorf("%w: bad URL: %w", graft.ErrInvalid, errors.Unwrap(err))
	case u.Fragment != "":
		return nil, fmt.Errorf("%w: bad URL: write # as %%23", graft.ErrInvalid)
	}
	if port := u.Port(); port != "" {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return nil, fmt.Errorf("%w: bad URL: %s is no port", graft.ErrInvalid, port)
		}
	}
	return u, nil
}

// Parameters returns the query of a URL. It fails if the query has a parameter that is
// not in known, or has a parameter twice.
func Parameters(u *url.URL, known ...string) (url.Values, error) {
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, fmt.Errorf("%w: bad URL: %w", graft.ErrInvalid, err)
	}
	for name, values := range query {
		switch {
		case len(known) == 0:
			return nil, fmt.Errorf("%w: bad URL: it takes no parameters; write ? as %%3F", graft.ErrInvalid)
		case !slices.Contains(known, name):
			return nil, fmt.Errorf("%w: bad URL: unknown parameter %.20q; it takes %s", graft.ErrInvalid, name, strings.Join(known, ", "))
		case len(values) > 1:
			return nil, fmt.Errorf("%w: bad URL: %s is given twice", graft.ErrInvalid, name)
		}
	}
	return query, nil
}
