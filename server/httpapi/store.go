package httpapi

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"graft"
	"graft/internal/objstore"
)

// ownStore is the store of a server. When that refuses the server's keys or
// loses its bucket, clients can mend nothing: to them it is an outage, which
// they wait out, and no verdict on their tokens or volumes.
type ownStore struct{ inner objstore.Store }

func asOutage(err error) error {
	if errors.Is(err, graft.ErrDenied) || errors.Is(err, graft.ErrNotFound) {
		return fmt.Errorf("%w: the server's store: %s", graft.ErrUnavailable, err.Error())
	}
	return err
}

func outagesOf[T any](entries iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		entries(func(entry T, err error) bool { return yield(entry, asOutage(err)) })
	}
}

func (s ownStore) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := s.inner.Get(ctx, key)
	return data, asOutage(err)
}

func (s ownStore) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	return asOutage(s.inner.GetRange(ctx, key, offset, size, buffers))
}

func (s ownStore) Stat(ctx context.Context, key string) (objstore.Object, error) {
	object, err := s.inner.Stat(ctx, key)
	return object, asOutage(err)
}

func (s ownStore) Create(ctx context.Context, key string, data []byte) error {
	return asOutage(s.inner.Create(ctx, key, data))
}

func (s ownStore) Put(ctx context.Context, key string, data []byte) error {
	return asOutage(s.inner.Put(ctx, key, data))
}

func (s ownStore) Delete(ctx context.Context, key string) error {
	return asOutage(s.inner.Delete(ctx, key))
}

func (s ownStore) List(ctx context.Context, prefix string, limit int) iter.Seq2[objstore.Object, error] {
	return outagesOf(s.inner.List(ctx, prefix, limit))
}

func (s ownStore) Folders(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return outagesOf(s.inner.Folders(ctx, prefix))
}
