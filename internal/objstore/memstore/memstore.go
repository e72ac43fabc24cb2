// Package memstore is an object store in memory, for tests that need to set its
// clock, count its requests or make it fail.
package memstore

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"graft"
	"graft/internal/objstore"
)

// An Op is a kind of request.
type Op string

// The kinds of request. A call of Folders counts as List.
const (
	Get      Op = "get"
	GetRange Op = "get-range"
	Stat     Op = "stat"
	Create   Op = "create"
	Put      Op = "put"
	Delete   Op = "delete"
	List     Op = "list"
)

// Writes reports whether the request changes the store.
func (op Op) Writes() bool { return op == Create || op == Put || op == Delete }

// A Request is one call of a store.
type Request struct {
	Op Op
	// Key is the object's key, or for List the prefix.
	Key string
	// Bytes is how many bytes were sent or received. It is set when the request is
	// performed.
	Bytes int
}

// A Hook is called in place of each request, and calls perform to carry the request
// out. It can therefore delay a request, fail it, repeat it, or lose its reply.
type Hook func(ctx context.Context, req *Request, perform func() error) error

// A Store is an objstore.Store in memory.
type Store struct {
	*bucket
	hook Hook
}

// A bucket holds the objects. Stores made by WithHook share one bucket.
type bucket struct {
	mu      sync.Mutex // guards the fields below
	now     func() time.Time
	objects map[string]object
}

// An object's bytes never change, so clones of a store can share them.
type object struct {
	data     []byte
	modified time.Time
}

// New returns an empty store on the system's clock.
func New() *Store {
	return &Store{bucket: &bucket{now: time.Now, objects: map[string]object{}}}
}

// SetClock sets the clock by which objects are dated.
func (s *Store) SetClock(now func() time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.now = now
}

// WithHook returns a Store of the same objects, whose requests go through hook.
func (s *Store) WithHook(hook Hook) *Store { return &Store{s.bucket, hook} }

// Clone returns an independent copy of the store, as a backup. The copy has no hook.
func (s *Store) Clone() *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &Store{bucket: &bucket{now: s.now, objects: maps.Clone(s.objects)}}
}

// Restore replaces all objects with those of backup.
func (s *Store) Restore(backup *Store) {
	objects := backup.Clone().objects
	s.mu.Lock()
	defer s.mu.Unlock()
	s.objects = objects
}

func (s *Store) do(ctx context.Context, op Op, key string, locked func(*Request) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	req := &Request{Op: op, Key: key}
	perform := func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		return locked(req)
	}
	if s.hook == nil {
		return perform()
	}
	return s.hook(ctx, req, perform)
}

func (s *Store) read(ctx context.Context, op Op, key string, use func(*Request, object) error) error {
	return s.do(ctx, op, key, func(req *Request) error {
		o, ok := s.objects[key]
		if !ok {
			return fmt.Errorf("%s: %w", key, objstore.ErrNoObject)
		}
		return use(req, o)
	})
}

// Get implements objstore.Store.
func (s *Store) Get(ctx context.Context, key string) (data []byte, err error) {
	err = s.read(ctx, Get, key, func(req *Request, o object) error {
		data = bytes.Clone(o.data)
		req.Bytes = len(o.data)
		return nil
	})
	return data, err
}

// GetRange implements objstore.Store.
func (s *Store) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	var data []byte
	err := s.read(ctx, GetRange, key, func(req *Request, o object) error {
		if offset+size > int64(len(o.data)) {
			return fmt.Errorf("%w: %s is cut short", graft.ErrDamaged, key)
		}
		data = slices.Clone(o.data[offset : offset+size])
		req.Bytes = int(size)
		return nil
	})
	if err != nil {
		return err
	}
	for p := range buffers {
		data = data[copy(p, data):]
	}
	return nil
}

// Stat implements objstore.Store.
func (s *Store) Stat(ctx context.Context, key string) (info objstore.Object, err error) {
	err = s.read(ctx, Stat, key, func(_ *Request, o object) error {
		info = o.describe(key)
		return nil
	})
	return info, err
}

func (o object) describe(key string) objstore.Object {
	return objstore.Object{Key: key, Size: int64(len(o.data)), Modified: o.modified}
}

func (s *Store) write(ctx context.Context, op Op, key string, data []byte) error {
	data = bytes.Clone(data)
	return s.do(ctx, op, key, func(req *Request) error {
		req.Bytes = len(data)
		if _, taken := s.objects[key]; taken && op == Create {
			return fmt.Errorf("%s: %w", key, objstore.ErrObjectExists)
		}
		s.objects[key] = object{data, s.now()}
		return nil
	})
}

// Create implements objstore.Store.
func (s *Store) Create(ctx context.Context, key string, data []byte) error {
	return s.write(ctx, Create, key, data)
}

// Put implements objstore.Store.
func (s *Store) Put(ctx context.Context, key string, data []byte) error {
	return s.write(ctx, Put, key, data)
}

// Delete implements objstore.Store.
func (s *Store) Delete(ctx context.Context, key string) error {
	return s.do(ctx, Delete, key, func(*Request) error {
		delete(s.objects, key)
		return nil
	})
}

// List implements objstore.Store.
func (s *Store) List(ctx context.Context, prefix string, limit int) iter.Seq2[objstore.Object, error] {
	return func(yield func(objstore.Object, error) bool) {
		var found []objstore.Object
		err := s.do(ctx, List, prefix, func(*Request) error {
			found = nil
			for key, o := range s.objects {
				if strings.HasPrefix(key, prefix) {
					found = append(found, o.describe(key))
				}
			}
			return nil
		})
		if err != nil {
			yield(objstore.Object{}, err)
			return
		}
		slices.SortFunc(found, func(a, b objstore.Object) int { return strings.Compare(a.Key, b.Key) })
		for i, o := range found {
			if !yield(o, nil) || i+1 == limit {
				return
			}
		}
	}
}

// Folders implements objstore.Store.
func (s *Store) Folders(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		last := ""
		for o, err := range s.List(ctx, prefix, 0) {
			if err != nil {
				yield("", err)
				return
			}
			if name, _, ok := strings.Cut(o.Key[len(prefix):], "/"); ok && name != last {
				last = name
				if !yield(name, nil) {
					return
				}
			}
		}
	}
}
