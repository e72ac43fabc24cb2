package server

import (
	"context"
	"fmt"

	"graft/internal/objstore"
	"graft/server/internal/format"
)

// keysToList is how many keys are listed to find the first. With fewer under a
// prefix, the store has shown them all, and their order was checked.
const keysToList = 8

// firstKey returns the key that is listed first under prefix, or none. Unless the
// listing was whole, only the store's order says that no key sorts before it.
func (s *Server) firstKey(ctx context.Context, prefix string) (key string, whole bool, err error) {
	count := 0
	for object, err := range s.store.List(ctx, prefix, keysToList) {
		if err != nil {
			return "", false, err
		}
		if count++; count == 1 {
			key = object.Key
		}
	}
	return key, count < keysToList, nil
}

// A firstNumber is the number that is listed first under a prefix, or 0. In a
// store that sorts its keys, that is the highest.
type firstNumber struct {
	prefix string
	n      uint64
	whole  bool // as firstKey says
}

func (s *Server) listNumber(ctx context.Context, prefix string) (firstNumber, error) {
	key, whole, err := s.firstKey(ctx, prefix)
	first := firstNumber{prefix: prefix, whole: whole}
	if key != "" {
		first.n, err = format.ParseNumber(key, prefix)
	}
	return first, err
}

// checkHighest makes sure that a number was the highest when it was listed. It
// suits claims, commits and floors, which are written one after another.
func (s *Server) checkHighest(ctx context.Context, first firstNumber) error {
	if first.whole {
		return nil
	}
	next := format.NumberKey(first.prefix, first.n+1)
	if there, err := s.exists(ctx, next); !there {
		return err
	}
	// It may have been written since.
	again, err := s.listNumber(ctx, first.prefix)
	if err == nil && again.n <= first.n {
		return fmt.Errorf("%w: this one does not list %s first", objstore.ErrUnsorted, next)
	}
	return err
}

// highest returns the number of the newest claim, commit or floor under prefix, or 0.
func (s *Server) highest(ctx context.Context, prefix string) (uint64, error) {
	first, err := s.listNumber(ctx, prefix)
	if err != nil {
		return 0, err
	}
	return first.n, s.checkHighest(ctx, first)
}
