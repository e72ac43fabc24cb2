package objstore

import (
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"

	"graft"
	"graft/internal/transport"
	"graft/remote"
)

// A Location is the parsed and checked URL of a store. Either Dir or Bucket is set.
type Location struct {
	Dir string

	Bucket string
	// Prefix is empty, or ends in a slash.
	Prefix string
	// Endpoint is nil for AWS.
	Endpoint *url.URL
	Region   string
	// IAM says to get keys for the machine's role from the cloud's metadata service.
	IAM bool
}

// IsS3 reports whether the location is in a bucket of Amazon S3, or of a server with its API.
func (loc Location) IsS3() bool { return loc.Bucket != "" }

// Open returns the store at a file: or s3: URL. It makes no request. A store that holds
// connections is also an io.Closer.
func Open(rawURL string, creds remote.Credentials) (Store, error) {
	loc, err := ParseLocation(rawURL)
	if err != nil {
		return nil, err
	}
	if loc.Dir != "" {
		return OpenDir(loc.Dir)
	}
	return openS3(loc, creds, transport.StallTimeout)
}

// ParseLocation parses and checks a file: or s3: URL.
func ParseLocation(rawURL string) (Location, error) {
	u, err := transport.ParseURL(rawURL)
	if err != nil {
		return Location{}, err
	}
	switch u.Scheme {
	case "file":
		return parseDir(u)
	case "s3":
		return parseBucket(u)
	}
	return Location{}, fmt.Errorf("%w: a store's URL starts with file:/// or s3://", graft.ErrInvalid)
}

func parseDir(u *url.URL) (Location, error) {
	path := u.Path
	if u.Opaque != "" {
		var err error
		if path, err = url.PathUnescape(u.Opaque); err != nil {
			return Location{}, fmt.Errorf("%w: bad URL: %w", graft.ErrInvalid, err)
		}
	}
	if path == "" || u.Host != "" && u.Host != "localhost" {
		return Location{}, fmt.Errorf("%w: a directory's URL has three slashes and a path, as in file:///srv/graft", graft.ErrInvalid)
	}
	if _, err := transport.Parameters(u); err != nil {
		return Location{}, err
	}
	dir, err := filepath.Abs(path)
	if err != nil {
		return Location{}, fmt.Errorf("%w: %w", graft.ErrInvalid, err)
	}
	return Location{Dir: dir}, nil
}

var regionPattern = regexp.MustCompile(`^[\w.-]*$`)

func parseBucket(u *url.URL) (Location, error) {
	if s3utils.CheckValidBucketName(u.Host) != nil || u.Port() != "" {
		return Location{}, fmt.Errorf("%w: %q is no bucket's name: write s3://BUCKET/PREFIX?endpoint=URL", graft.ErrInvalid, u.Host)
	}
	query, err := transport.Parameters(u, "endpoint", "region", "credentials")
	if err != nil {
		return Location{}, err
	}
	loc := Location{Bucket: u.Host, Region: query.Get("region"), IAM: query.Has("credentials")}
	if prefix := strings.Trim(u.Path, "/"); prefix != "" {
		if checkKey(prefix) != nil {
			return Location{}, fmt.Errorf("%w: no part of the prefix %q may be empty or start with a dot", graft.ErrInvalid, prefix)
		}
		loc.Prefix = prefix + "/"
	}
	if !regionPattern.MatchString(loc.Region) {
		return Location{}, fmt.Errorf("%w: %q is no region", graft.ErrInvalid, loc.Region)
	}
	if loc.IAM && query.Get("credentials") != "iam" {
		return Location{}, fmt.Errorf("%w: the URL's credentials can only be iam; give keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", graft.ErrInvalid)
	}
	if query.Has("endpoint") {
		loc.Endpoint, err = ParseEndpoint(query.Get("endpoint"))
	}
	return loc, err
}

// ParseEndpoint parses and checks the URL of an S3 server.
func ParseEndpoint(rawURL string) (*url.URL, error) {
	u, err := transport.ParseURL(rawURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, fmt.Errorf("%w: an S3 endpoint is http://HOST:PORT or https://HOST, with no path or password", graft.ErrInvalid)
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
}

// String returns the location's canonical URL.
func (loc Location) String() string {
	if loc.Dir != "" {
		return (&url.URL{Scheme: "file", Path: loc.Dir}).String()
	}
	var query []string
	if loc.Endpoint != nil {
		query = append(query, "endpoint="+loc.Endpoint.String())
	}
	if loc.Region != "" {
		query = append(query, "region="+loc.Region)
	}
	if loc.IAM {
		query = append(query, "credentials=iam")
	}
	path := strings.TrimSuffix("/"+loc.Prefix, "/")
	return (&url.URL{Scheme: "s3", Host: loc.Bucket, Path: path, RawQuery: strings.Join(query, "&")}).String()
}
