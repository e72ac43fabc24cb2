package httpapi

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"graft"
	"graft/internal/objstore"
)

// outageStore wraps a server's store, and reports refused keys and a missing bucket as
// graft.ErrUnavailable. Clients cannot fix either, so they should wait and retry. They
// must not conclude that their own token is bad or their volume is gone.
type outageStore struct{ inner objstore.Store }

func asOutage(err error) error {
	if errors.Is(err, graft.ErrDenied) || errors.Is(err, graft.ErrNotFound) {
		return fmt.Errorf("%w: the server's store: %s", graft.ErrUnavailable, err.Error())
	}
	return err
}

func listingAsOutage[T any](entries iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		entries(func(entry T, err error) bool { return yield(entry, asOutage(err)) })
	}
}

func (s outageStore) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := s.inner.Get(ctx, key)
	return data, asOutage(err)
}

func (s outageStore) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	return asOutage(s.inner.GetRange(ctx, key, offset, size, buffers))
}

func (s outageStore) Stat(ctx context.Context, key string) (objstore.Object, error) {
	object, err := s.inner.Stat(ctx, key)
	return object, asOutage(err)
}

func (s outageStore) Create(ctx context.Context, key string, data []byte) error {
	return asOutage(s.inner.Create(ctx, key, data))
}

func (s outageStore) Put(ctx context.Context, key string, data []byte) error {
	return asOutage(s.inner.Put(ctx, key, data))
}

func (s outageStore) Delete(ctx context.Context, key string) error {
	return asOutage(s.inner.Delete(ctx, key))
}

func (s outageStore) List(ctx context.Context, prefix string, limit int) iter.Seq2[objstore.Object, error] {
	return listingAsOutage(s.inner.List(ctx, prefix, limit))
}

func (s outageStore) Folders(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return listingAsOutage(s.inner.Folders(ctx, prefix))
}
