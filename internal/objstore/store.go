// Package objstore stores objects under keys, in a directory or in an S3 bucket.
// Package server builds volumes on top of it.
package objstore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"graft"
)

var (
	// ErrNoObject means that the store itself says that the key holds nothing. The answer
	// of a cache or a proxy never causes it. A missing bucket is graft.ErrNotFound
	// instead.
	ErrNoObject = errors.New("no such object")
	// ErrObjectExists means that Create found the key taken. An earlier attempt of the
	// same call may be what took it.
	ErrObjectExists = errors.New("object exists")
	// ErrUnsorted means that the store listed keys out of order.
	ErrUnsorted = fmt.Errorf("%w: graft needs a store that lists keys in order, which S3's directory buckets do not", graft.ErrUnsupported)
)

// A Store holds objects under keys, which are paths joined by "/". A write is atomic.
// Once it returns, it is durable, and visible to reads and listings.
//
// Calls are safe for concurrent use. They time out when they make no progress, and they
// retry briefly. A write that failed may still take effect, but never in part. Errors
// other than ErrNoObject and ErrObjectExists wrap one of the kinds of error in package
// graft.
type Store interface {
	// Get returns a whole object.
	Get(ctx context.Context, key string) ([]byte, error)

	// GetRange reads size bytes from an offset of the object into the buffers, with one
	// request if all goes well. It fills each buffer before it asks for the next, and
	// stops early if there are no more buffers. If the object ends within the range, the
	// error is graft.ErrDamaged.
	GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error

	// Stat describes an object.
	Stat(ctx context.Context, key string) (Object, error)

	// Create writes an object only if the key is free.
	Create(ctx context.Context, key string, data []byte) error

	// Put writes an object, replacing any that is there.
	Put(ctx context.Context, key string, data []byte) error

	// Delete removes an object. It succeeds if the object does not exist.
	Delete(ctx context.Context, key string) error

	// List yields the objects under a prefix that ends in "/", at any depth, in the order
	// of their keys. If limit is above zero, it yields at most that many.
	//
	// It ends with ErrUnsorted if it sees a key out of order. So a caller can be sure
	// which key is the first only if it reads the listing to its end.
	List(ctx context.Context, prefix string, limit int) iter.Seq2[Object, error]

	// Folders yields, in order, the names of the folders directly under a prefix that ends
	// in "/". For the key "a/b/c" and the prefix "a/", it yields "b".
	Folders(ctx context.Context, prefix string) iter.Seq2[string, error]
}

// ReadAt fills p from an offset of an object.
func ReadAt(ctx context.Context, s Store, key string, offset int64, p []byte) error {
	return s.GetRange(ctx, key, offset, int64(len(p)), func(yield func([]byte) bool) { yield(p) })
}

// An Object is an entry of a listing.
type Object struct {
	Key  string
	Size int64
	// Modified is when the object was written, by the store's clock.
	Modified time.Time
}
