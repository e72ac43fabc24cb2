package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// identity is what a server knows of the store as a whole.
type identity struct {
	// known is the store's object as it was last read.
	known atomic.Pointer[knownStore]
	// probed is the object with which the store passed the probe.
	probed atomic.Pointer[format.Store]
	// turn lets one call at a time probe.
	turn turn
}

type knownStore struct {
	*format.Store
	read time.Time
}

var errNoStore = fmt.Errorf("%w: the remote holds no store; is its URL right? `graft create` makes one", graft.ErrNotFound)

// readStore reads the store's object anew.
func (s *Server) readStore(ctx context.Context) (*format.Store, error) {
	b, err := s.get(ctx, format.StoreKey)
	if isMissing(err) {
		s.identity.known.Store(nil)
		key, _, listErr := s.firstKey(ctx, format.VolumesPrefix)
		if listErr != nil {
			return nil, listErr
		}
		if key == "" {
			return nil, errNoStore
		}
		// Either it is lost, or the store was made just now.
		b, err = s.get(ctx, format.StoreKey)
	}
	if err != nil {
		return nil, err
	}
	store, err := format.DecodeStore(b)
	if err == nil {
		s.identity.known.Store(&knownStore{store, s.now()})
	}
	return store, err
}

// refreshStore makes sure that a server which only takes uploads also notices
// when its store was replaced.
func (s *Server) refreshStore(ctx context.Context) (*format.Store, error) {
	if known := s.identity.known.Load(); known != nil && s.now().Sub(known.read) < time.Minute {
		return known.Store, nil
	}
	return s.readStore(ctx)
}

// writableStore comes before every write. It returns the store's object once
// the store has shown that it can order commits.
func (s *Server) writableStore(ctx context.Context) (*format.Store, error) {
	if known := s.identity.known.Load(); known != nil && s.passedProbe(known.Store) {
		return known.Store, nil
	}
	if err := s.identity.turn.take(ctx); err != nil {
		return nil, err
	}
	defer s.identity.turn.release()
	if known := s.identity.known.Load(); known != nil && s.passedProbe(known.Store) {
		return known.Store, nil
	}
	store, err := s.readStore(ctx)
	if err != nil {
		return nil, err
	}
	if store.Unwritable != nil {
		return nil, store.Unwritable
	}
	return store, s.probe(ctx, store)
}

func (s *Server) passedProbe(store *format.Store) bool {
	probed := s.identity.probed.Load()
	return probed != nil && bytes.Equal(probed.Bytes, store.Bytes)
}

var errUnordered = fmt.Errorf("%w: this store ignores the create-only PUT (If-None-Match), so it cannot order commits, and graft will not write to it", graft.ErrUnsupported)

// probe creates the store's object again, which must fail. Where it does not,
// it has written the bytes that were there.
func (s *Server) probe(ctx context.Context, store *format.Store) error {
	err := s.store.Create(ctx, format.StoreKey, store.Bytes)
	switch {
	case errors.Is(err, objstore.ErrObjectExists):
		s.identity.probed.Store(store)
		return nil
	case err == nil:
		return errUnordered
	}
	return err
}

// ensureStore is writableStore for the calls that may be a store's first.
func (s *Server) ensureStore(ctx context.Context) error {
	_, err := s.readStore(ctx)
	made := errors.Is(err, errNoStore)
	if made {
		err = s.ensure(ctx, format.StoreKey, format.NewStore().Bytes)
	}
	if err != nil {
		return err
	}
	_, err = s.writableStore(ctx)
	if made && errors.Is(err, errUnordered) {
		s.identity.known.Store(nil)
		_ = s.store.Delete(ctx, format.StoreKey) // the refusal is what the caller must hear
	}
	return err
}
