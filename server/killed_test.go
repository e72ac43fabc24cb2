package server

import (
	"context"
	"sync/atomic"
	"testing"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
)

// failingFrom returns a view of store whose requests fail from the nth on. The nth
// still takes effect, as if only its reply were lost.
func failingFrom(store *memstore.Store, n int) (_ *memstore.Store, died func() bool) {
	var count atomic.Int64
	return store.WithHook(func(_ context.Context, _ *memstore.Request, act func() error) error {
		switch i := count.Add(1); {
		case i < int64(n):
			return act()
		case i == int64(n):
			_ = act()
		}
		return errInjected
	}), func() bool { return count.Load() >= int64(n) }
}

// killAtEachStep runs work on copies of store, and kills it after one request,
// after two, and so on until it ends by itself. After each, check gets a new server.
func killAtEachStep(t *testing.T, store *memstore.Store, work func(*Server) error, check func(*Server, *memstore.Store)) {
	t.Helper()
	for n := 1; ; n++ {
		clone := store.Clone()
		failing, died := failingFrom(clone, n)
		s := open(t, failing, tinyOptions)
		err := work(s)
		Must(t, s.Close())
		if err != nil {
			Fails(t, err, errInjected)
		}
		check(open(t, clone, tinyOptions), clone)
		if !died() {
			return
		}
	}
}

// volumeWithHistory returns a volume with indexes, a tail and overwritten pages. No index
// is being written for it.
func volumeWithHistory(t *testing.T, store *memstore.Store, name string) *Volume {
	s := open(t, store, tinyOptions)
	v := NewVolume(t, s, name)
	v.Write(Fill(0, 12, 2))
	v.Write(Content{1: 4, 4: 4, 7: 4, 30: 1})
	v.Write(Fill(0, 3, 6))
	Must(t, s.Close())
	v = v.Via(open(t, store, tinyOptions))
	v.Write(Content{9: 8})
	return v
}

func TestCommitKilledAtEachStep(t *testing.T) {
	store := memstore.New()
	v := volumeWithHistory(t, store, "")
	v.Write(Content{2: 10})
	change := Content{5: 12} // makes an index due
	req := v.Prepare(change)
	killAtEachStep(t, store, func(s *Server) error {
		_, err := s.Commit(t.Context(), req)
		return err
	}, func(s *Server, _ *memstore.Store) {
		next, err := s.Successor(t.Context(), req.Base, req.Client)
		Must(t, err)
		Equal(t, next == req.Base || next.Commit == req.ID, true)
		again := v.Via(s)
		again.Apply(req, change)
		again.Check()
		again.Verify()
	})
}

func TestForkKilledAtEachStep(t *testing.T) {
	store := memstore.New()
	v := volumeWithHistory(t, store, "parent")
	req := remote.ForkRequest{From: v.Head, ID: graft.NewVolumeID(), Name: "fork"}
	killAtEachStep(t, store, func(s *Server) error {
		_, _, err := s.Fork(t.Context(), req)
		return err
	}, func(s *Server, clone *memstore.Store) {
		// A listed volume is complete, and has a name only if Lookup finds it by that name.
		listings, err := s.List(t.Context())
		Must(t, err)
		for _, l := range listings {
			whole := v.Via(s)
			whole.Head = l.Head
			whole.Check()
			if l.Volume.Name != "" {
				found, err := s.Lookup(t.Context(), l.Volume.Name)
				Must(t, err)
				Equal(t, found, l.Volume)
			}
		}
		// If the fork is not listed, garbage collection frees its objects.
		if len(listings) == 1 {
			left := clone.Clone()
			collector := open(t, left, tinyOptions)
			Must(t, collector.Delete(t.Context(), v.ID(), v.Client))
			CollectNow(t, collector)
			Equal(t, storedBytes(t, left, format.SegmentsPrefix)+storedBytes(t, left, format.PartsPrefix), 0)
		}
		// The client may retry the fork with no content, as it does if the parent is gone.
		bare := req
		other := open(t, clone.Clone(), tinyOptions)
		bare.From = graft.Snapshot{Volume: v.ID()}
		_, first, err := other.Fork(t.Context(), bare)
		Must(t, err)
		head, err := other.Snapshot(t.Context(), req.ID, graft.Point{})
		Must(t, err)
		_, again, err := other.Fork(t.Context(), req)
		Must(t, err)
		Equal(t, head == first && again == first, true)

		fork := v.Via(s)
		_, fork.Head, err = s.Fork(t.Context(), req)
		Must(t, err)
		fork.Verify()
	})
}

func TestDeleteKilledAtEachStep(t *testing.T) {
	store := memstore.New()
	v := volumeWithHistory(t, store, "orders")
	killAtEachStep(t, store, func(s *Server) error { return s.Delete(t.Context(), v.ID(), v.Client) },
		func(s *Server, clone *memstore.Store) {
			if _, err := s.Lookup(t.Context(), "orders"); err == nil {
				v.Via(s).Check()
				return
			}
			CollectNow(t, s)
			CollectNow(t, s)
			Equal(t, storedBytes(t, clone, format.SegmentsPrefix), 0)
			NewVolume(t, s, "orders")
		})
}
