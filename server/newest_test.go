package server

import (
	"context"
	"iter"
	"testing"

	"graft/internal/objstore"
	"graft/internal/objstore/memstore"
	. "graft/remote/remotetest"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
)

// unsortedStore omits the first key from a limited listing, which still looks sorted.
type unsortedStore struct{ *memstore.Store }

func (s unsortedStore) List(ctx context.Context, prefix string, limit int) iter.Seq2[objstore.Object, error] {
	return func(yield func(objstore.Object, error) bool) {
		var all []objstore.Object
		for object, err := range s.Store.List(ctx, prefix, 0) {
			if err != nil {
				yield(object, err)
				return
			}
			all = append(all, object)
		}
		if limit > 0 && len(all) > limit {
			all = all[1 : limit+1]
		}
		for _, object := range all {
			if !yield(object, nil) {
				return
			}
		}
	}
}

// longLog returns a volume with more commits than one short listing shows.
func longLog(t *testing.T, store objstore.Store) *Volume {
	v := NewVolume(t, open(t, store, Options{}), "v")
	for i := range uint64(bucket.KeysToList + 2) {
		v.Write(Content{0: i + 1})
	}
	return v
}

func TestTheNewestCommitIsNotTakenFromTheOrderAlone(t *testing.T) {
	store := memstore.New()
	v := longLog(t, store)
	s := open(t, unsortedStore{store}, Options{})
	_, err := s.Lookup(t.Context(), "v")
	Fails(t, err, objstore.ErrUnsorted)
	_, err = s.List(t.Context())
	Fails(t, err, objstore.ErrUnsorted)
	Fails(t, s.Delete(t.Context(), v.ID(), v.Client), objstore.ErrUnsorted)
}

func TestACommitAfterTheListingIsNotTakenForBadOrder(t *testing.T) {
	store := memstore.New()
	v := longLog(t, store)
	listed := v.Head.LSN
	s := open(t, beforeRequest(store, memstore.Stat, "/log/", func() { v.Write(Content{1: 1}) }), Options{})
	n, err := s.bucket.Highest(t.Context(), format.LogPrefix(v.ID()))
	if err != nil || n != uint64(listed) || v.Head.LSN == listed {
		t.Errorf("got %d, %v; the log went from %d to %d", n, err, listed, v.Head.LSN)
	}
}
