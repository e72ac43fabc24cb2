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

// A listing is of objects, or with a delimiter of folders.
type listing struct {
	prefix, delimiter string
	pageSize          int
}

// walk visits a listing until visit returns false. It checks the order of a whole
// page before it visits any of it. A page that fails is asked for again by its
// token: to go on behind the last key would skip those that are out of order.
func (s *s3Store) walk(ctx context.Context, l listing, visit func(Object) bool) error {
	if err := checkPrefix(l.prefix); err != nil {
		return err
	}
	// The one call of minio's that takes a token takes no context.
	core, err := s.newCore(withContext{ctx, s.transport})
	if err != nil {
		return err
	}
	var token, last string
	for {
		var page minio.ListBucketV2Result
		err := transport.Retry(ctx, func() (err error) {
			page, err = core.ListObjectsV2(s.at.Bucket, s.at.Prefix+l.prefix, "", token, l.delimiter, l.pageSize)
			return s.classify(ctx, l.prefix, err)
		})
		if err != nil {
			return err
		}
		var checked []Object
		for _, entry := range s.entries(l, page) {
			if entry.Key < last {
				return fmt.Errorf("%w: %s lists %s after %s", ErrUnsorted, s.at.Endpoint.Host, entry.Key, last)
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

// entries leaves out what is no key, such as the empty "folder/" that consoles make.
func (s *s3Store) entries(l listing, page minio.ListBucketV2Result) (entries []Object) {
	if l.delimiter != "" {
		for _, folder := range page.CommonPrefixes {
			if key := strings.TrimPrefix(folder.Prefix, s.at.Prefix); key != l.prefix && checkPrefix(key) == nil {
				entries = append(entries, Object{Key: key})
			}
		}
		return entries
	}
	for _, info := range page.Contents {
		if key := strings.TrimPrefix(info.Key, s.at.Prefix); checkKey(key) == nil {
			entries = append(entries, Object{Key: key, Size: info.Size, Modified: info.LastModified})
		}
	}
	return entries
}

// withContext makes every request in one context.
type withContext struct {
	ctx  context.Context
	next http.RoundTripper
}

func (w withContext) RoundTrip(req *http.Request) (*http.Response, error) {
	return w.next.RoundTrip(req.WithContext(w.ctx))
}
