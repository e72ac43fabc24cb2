package objstore

import (
	"context"
	"iter"
	"strings"

	"github.com/minio/minio-go/v7"

	"graft/internal/transport"
)

const maxKeysInPage = 1000

func (s *s3Store) List(ctx context.Context, prefix string, limit int) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		count := 0
		opts := minio.ListObjectsOptions{Recursive: true, MaxKeys: min(max(limit, 0), maxKeysInPage)}
		err := s.walk(ctx, prefix, opts, func(object Object) bool {
			if checkKey(object.Key) != nil {
				return true // such as the empty "folder/" that consoles make
			}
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
		err := s.walk(ctx, prefix, minio.ListObjectsOptions{}, func(object Object) bool {
			folder, ok := strings.CutSuffix(strings.TrimPrefix(object.Key, prefix), "/")
			return !ok || checkKey(folder) != nil || yield(folder, nil)
		})
		if err != nil {
			yield("", err)
		}
	}
}

// walk visits a listing until visit returns false. After a failure it goes on
// behind the last key that it visited.
func (s *s3Store) walk(ctx context.Context, prefix string, opts minio.ListObjectsOptions, visit func(Object) bool) error {
	if err := checkPrefix(prefix); err != nil {
		return err
	}
	opts.Prefix = s.at.Prefix + prefix
	opts.FetchOwner = new(false)
	for done := false; !done; {
		err := transport.Retry(ctx, func() error {
			start := opts.StartAfter
			for info := range s.core.ListObjectsIter(ctx, s.at.Bucket, opts) {
				switch {
				case info.Err != nil && opts.StartAfter != start:
					return nil // it got further, so the retries start afresh
				case info.Err != nil:
					return s.classify(ctx, prefix, info.Err)
				case info.Key == start: // a folder is listed again after itself
					continue
				}
				// A page has its objects before its folders, so only one of
				// the two can mark the place.
				if opts.Recursive || strings.HasSuffix(info.Key, "/") {
					opts.StartAfter = info.Key
				}
				if !visit(Object{Key: strings.TrimPrefix(info.Key, s.at.Prefix), Size: info.Size, Modified: info.LastModified}) {
					done = true
					return nil
				}
			}
			// minio ends a cancelled listing as if it were whole.
			done = true
			return ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	return nil
}
