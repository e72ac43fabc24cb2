// Package bucket reads and writes the objects of a store, which is an S3 bucket
// or a directory. It adds the I/O to package format, and gives errors their kinds.
//
// A Bucket caches nothing but the store's identity. Parts and Segments add caches
// for the two kinds of object that are large and never change.
package bucket

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// ParallelRequests limits the small requests that one call has in flight.
const ParallelRequests = 32

// A Bucket is a store with typed access to its objects. It is safe for
// concurrent use.
type Bucket struct {
	store    objstore.Store
	clock    func() time.Time
	identity identity
}

// New returns the Bucket of a store. It makes no request.
func New(store objstore.Store, clock func() time.Time) *Bucket {
	return &Bucket{store: store, clock: clock, identity: identity{probing: semaphore.NewWeighted(1)}}
}

// Now reads this machine's wall clock. Ages are measured with it because the
// monotonic clock stops while the machine sleeps.
func (b *Bucket) Now() time.Time { return b.clock().Round(0).UTC() }

// StoreTime reads the store's own clock, which dates the objects. It does so by
// rewriting an object and asking for its date.
func (b *Bucket) StoreTime(ctx context.Context) (time.Time, error) {
	if err := b.store.Put(ctx, format.ClockKey, format.EncodeMark(format.ClockKey)); err != nil {
		return time.Time{}, err
	}
	clock, err := b.store.Stat(ctx, format.ClockKey)
	return clock.Modified, asMissing(format.ClockKey, err)
}

// Get reads a whole object. If there is none, the error is a MissingError.
func (b *Bucket) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := b.store.Get(ctx, key)
	return data, asMissing(key, err)
}

// Stat describes an object, if it exists.
func (b *Bucket) Stat(ctx context.Context, key string) (object objstore.Object, exists bool, err error) {
	object, err = b.store.Stat(ctx, key)
	if errors.Is(err, objstore.ErrNoObject) {
		return object, false, nil
	}
	return object, err == nil, err
}

// Exists reports whether there is an object at key.
func (b *Bucket) Exists(ctx context.Context, key string) (bool, error) {
	_, exists, err := b.Stat(ctx, key)
	return exists, err
}

// ReadID reads only the id in an object's header.
func (b *Bucket) ReadID(ctx context.Context, key string) (id [16]byte, err error) {
	err = objstore.ReadAt(ctx, b.store, key, format.IDOffset, id[:])
	return id, asMissing(key, err)
}

// HasID reports whether the object at key exists and has that id.
func (b *Bucket) HasID(ctx context.Context, key string, id [16]byte) (bool, error) {
	stored, err := b.ReadID(ctx, key)
	if IsMissing(err) {
		return false, nil
	}
	return err == nil && stored == id, err
}

// List yields all objects under a prefix, in the order of their keys.
func (b *Bucket) List(ctx context.Context, prefix string) iter.Seq2[objstore.Object, error] {
	return b.store.List(ctx, prefix, 0)
}

// Create writes an object, or fails with objstore.ErrObjectExists. The object that
// exists may be the caller's own, from an attempt whose reply was lost.
func (b *Bucket) Create(ctx context.Context, key string, data []byte) error {
	return b.store.Create(ctx, key, data)
}

// Ensure writes an object unless the key is taken, which is no error.
func (b *Bucket) Ensure(ctx context.Context, key string, data []byte) error {
	if err := b.store.Create(ctx, key, data); !errors.Is(err, objstore.ErrObjectExists) {
		return err
	}
	return nil
}

// CreateUnique writes an object under a random key, which nobody else writes to. If the
// key is taken, an earlier attempt must have got through. CreateUnique then checks the
// size of that object, in case the store has kept an upload that was cut short. After
// an error the caller must use a new key.
func (b *Bucket) CreateUnique(ctx context.Context, key string, data []byte) error {
	if err := b.store.Create(ctx, key, data); !errors.Is(err, objstore.ErrObjectExists) {
		return err
	}
	stored, err := b.store.Stat(ctx, key)
	if errors.Is(err, objstore.ErrNoObject) || err == nil && stored.Size != int64(len(data)) {
		return fmt.Errorf("%w: the store kept %d of the %d bytes of %s", graft.ErrUnavailable, stored.Size, len(data), key)
	}
	return err
}

// Delete removes an object. It is no error if there is none.
func (b *Bucket) Delete(ctx context.Context, key string) error { return b.store.Delete(ctx, key) }
