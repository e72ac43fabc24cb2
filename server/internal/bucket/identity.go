package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// identity caches the object at format.StoreKey, called the store object here. It
// has the store's id and secret, so it changes when the store is replaced.
type identity struct {
	// lastRead is nil until the store object has been read, and while it is missing.
	lastRead atomic.Pointer[storeReading]
	// probed is the store object with which the store passed the probe.
	probed atomic.Pointer[format.Store]
	// probing lets one call at a time probe.
	probing *semaphore.Weighted
}

type storeReading struct {
	store *format.Store
	time  time.Time
}

// writable returns the store object that was last read if the store passed the
// probe with it, and otherwise nil.
func (i *identity) writable() *format.Store {
	last := i.lastRead.Load()
	probed := i.probed.Load()
	if last == nil || probed == nil || !bytes.Equal(probed.Bytes, last.store.Bytes) {
		return nil
	}
	return last.store
}

// ReadStore reads the store object. It fails with ErrNoStore if the store is empty.
func (b *Bucket) ReadStore(ctx context.Context) (*format.Store, error) {
	data, err := b.Get(ctx, format.StoreKey)
	if IsMissing(err) {
		b.identity.lastRead.Store(nil)
		key, _, listErr := b.FirstKey(ctx, format.VolumesPrefix)
		if listErr != nil {
			return nil, listErr
		}
		if key == "" {
			return nil, ErrNoStore
		}
		// There are volumes. Either the object is lost, or the store was made just now.
		data, err = b.Get(ctx, format.StoreKey)
	}
	if err != nil {
		return nil, err
	}
	store, err := format.DecodeStore(data)
	if err == nil {
		b.identity.lastRead.Store(&storeReading{store, b.Now()})
	}
	return store, err
}

// RecentStore returns a store object that was read in the last minute. A server
// that only takes uploads calls it to notice when its store has been replaced.
func (b *Bucket) RecentStore(ctx context.Context) (*format.Store, error) {
	if last := b.identity.lastRead.Load(); last != nil && b.Now().Sub(last.time) < time.Minute {
		return last.store, nil
	}
	return b.ReadStore(ctx)
}

// WritableStore must be called before every write. It returns the store object
// once the store has shown that it honours create-only writes, which order commits.
// It makes no request once that check has passed for the current store object.
func (b *Bucket) WritableStore(ctx context.Context) (*format.Store, error) {
	if store := b.identity.writable(); store != nil {
		return store, nil
	}
	if err := b.identity.probing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer b.identity.probing.Release(1)
	if store := b.identity.writable(); store != nil {
		return store, nil
	}
	store, err := b.ReadStore(ctx)
	if err != nil {
		return nil, err
	}
	if store.Unwritable != nil {
		return nil, store.Unwritable
	}
	return store, b.probe(ctx, store)
}

var errIgnoresCreateOnly = fmt.Errorf("%w: this store ignores the create-only PUT (If-None-Match), so it cannot order commits, and graft will not write to it", graft.ErrUnsupported)

// probe creates the store object a second time, which must fail. If the store lets
// the write through, no harm is done, because the bytes are the same.
func (b *Bucket) probe(ctx context.Context, store *format.Store) error {
	err := b.store.Create(ctx, format.StoreKey, store.Bytes)
	switch {
	case errors.Is(err, objstore.ErrObjectExists):
		b.identity.probed.Store(store)
		return nil
	case err == nil:
		return errIgnoresCreateOnly
	}
	return err
}

// EnsureStore is like WritableStore, but first creates the store object if the
// store is empty.
func (b *Bucket) EnsureStore(ctx context.Context) error {
	_, err := b.ReadStore(ctx)
	wasEmpty := errors.Is(err, ErrNoStore)
	if wasEmpty {
		err = b.Ensure(ctx, format.StoreKey, format.NewStore().Bytes)
	}
	if err != nil {
		return err
	}
	_, err = b.WritableStore(ctx)
	if wasEmpty && errors.Is(err, errIgnoresCreateOnly) {
		b.identity.lastRead.Store(nil)
		_ = b.store.Delete(ctx, format.StoreKey) // the probe's error matters more
	}
	return err
}
