package objstore

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"

	"graft/internal/transport"
)

const maxKeysInPage = 1000

func (s *s3Store) List(ctx context.Context, prefix string, limit int) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		count := 0
		err := s.walk(ctx, listing{prefix: prefix, pageSize: min(max(limit, 0), maxKeysInPage)}, func(object Object) bool {
			count++
			return yield(object, nil) && count != limit
		})
		if err != nil {
			yield(Object{}, err)
		}
	}
}

func (s *s3Store) Folders(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		err := s.walk(ctx, listing{prefix: prefix, delimiter: "/"}, func(folder Object) bool {
			return yield(strings.TrimSuffix(strings.TrimPrefix(folder.Key, prefix), "/"), nil)
		})
		if err != nil {
			yield("", err)
		}
	}
}

// A listing says what to list: objects, or folders if delimiter is set.
type listing struct {
	prefix, delimiter string
	pageSize          int
}

// walk visits the entries of a listing until visit returns false. It checks the order
// of a whole page before it visits any entry of that page. It retries a failed page by
// its continuation token. Resuming after the last key instead would skip keys that are
// out of order, and so hide an unsorted store.
func (s *s3Store) walk(ctx context.Context, l listing, visit func(Object) bool) error {
	if err := checkPrefix(l.prefix); err != nil {
		return err
	}
	// The only minio call that takes a continuation token takes no context, so the context
	// is attached in the transport.
	core, err := s.newCore(contextTransport{ctx, s.transport})
	if err != nil {
		return err
	}
	var token, last string
	for {
		var page minio.ListBucketV2Result
		err := transport.Retry(ctx, func() (err error) {
			page, err = core.ListObjectsV2(s.location.Bucket, s.location.Prefix+l.prefix, "", token, l.delimiter, l.pageSize)
			return s.classify(ctx, l.prefix, err)
		})
		if err != nil {
			return err
		}
		var checked []Object
		for _, entry := range s.entries(l, page) {
			if entry.Key < last {
				return fmt.Errorf("%w: %s lists %s after %s", ErrUnsorted, s.location.Endpoint.Host, entry.Key, last)
			}
			if entry.Key != last { // a folder may be listed again on the next page
				checked = append(checked, entry)
			}
			last = entry.Key
		}
		for _, entry := range checked {
			if !visit(entry) {
				return nil
			}
		}
		if !page.IsTruncated {
			return nil
		}
		token = page.NextContinuationToken
	}
}

// entries returns the entries of a page. It omits names that are not valid keys, such
// as the empty "folder/" objects that web consoles create.
func (s *s3Store) entries(l listing, page minio.ListBucketV2Result) (entries []Object) {
	if l.delimiter != "" {
		for _, folder := range page.CommonPrefixes {
			if key := strings.TrimPrefix(folder.Prefix, s.location.Prefix); key != l.prefix && checkPrefix(key) == nil {
				entries = append(entries, Object{Key: key})
			}
		}
		return entries
	}
	for _, info := range page.Contents {
		if key := strings.TrimPrefix(info.Key, s.location.Prefix); checkKey(key) == nil {
			entries = append(entries, Object{Key: key, Size: info.Size, Modified: info.LastModified})
		}
	}
	return entries
}

// A contextTransport runs every request in one context.
type contextTransport struct {
	ctx  context.Context
	next http.RoundTripper
}

func (w contextTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	return w.next.RoundTrip(req.WithContext(w.ctx))
}
