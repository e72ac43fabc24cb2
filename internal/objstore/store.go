// Package objstore is a flat store of objects, in a directory or an S3 bucket.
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
	// ErrNoObject is a key that holds nothing, by the store's own word and not a
	// cache's or a proxy's. A missing bucket is not this, but graft.ErrNotFound.
	ErrNoObject = errors.New("no such object")
	// ErrObjectExists is a key that Create found taken, perhaps by an earlier
	// try of the same call.
	ErrObjectExists = errors.New("object exists")
	// ErrUnsorted is a store that lists keys out of order.
	ErrUnsorted = fmt.Errorf("%w: graft needs a store that lists keys in order, which S3's directory buckets do not", graft.ErrUnsupported)
)

// A Store holds objects under keys, which are paths joined by "/". A write is
// atomic, and durable and visible to reads and listings once it returns.
//
// Calls are safe for concurrent use, have a deadline on progress and retry
// briefly. A write that failed may still take effect, whole. Errors other than
// ErrNoObject and ErrObjectExists wrap a kind of package graft.
type Store interface {
	// Get returns a whole object.
	Get(ctx context.Context, key string) ([]byte, error)

	// GetRange reads size bytes from an offset of the object, with one request
	// if all goes well. It fills each buffer before it asks for the next, and
	// stops early if they run out. An object that ends within the range is
	// graft.ErrDamaged.
	GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error

	// Stat describes an object.
	Stat(ctx context.Context, key string) (Object, error)

	// Create writes an object only if the key is free.
	Create(ctx context.Context, key string, data []byte) error

	// Put writes an object, replacing any that is there.
	Put(ctx context.Context, key string, data []byte) error

	// Delete removes an object. A missing one is no error.
	Delete(ctx context.Context, key string) error

	// List yields the objects under a prefix that ends in "/", at any depth,
	// in the order of their keys. A limit above zero is the most to yield.
	//
	// It ends with ErrUnsorted where it sees a key out of order. So only a
	// listing that is read to its end proves which key is the first.
	List(ctx context.Context, prefix string, limit int) iter.Seq2[Object, error]

	// Folders yields the names that follow a prefix that ends in "/" and are
	// themselves followed by "/", in order.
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
	// Modified is by the store's clock.
	Modified time.Time
}
