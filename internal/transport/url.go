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

// ParseURL reads a URL that is fit to be stored and shown. Its errors never
// repeat the URL, in which someone may have put a secret. An absolute path is a
// directory's URL.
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

// Parameters returns the query of a URL, which may hold each of the known
// parameters once.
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
