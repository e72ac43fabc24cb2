package server

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/objstore"
	"graft/internal/objstore/memstore"
	"graft/internal/remote"
	. "graft/internal/remote/remotetest"
	"graft/internal/server/format"
)

// A store's client retries a write whose reply was lost, and then hears that
// the key is taken: by itself.
func TestContractWhenEveryCreateIsRepeated(t *testing.T) {
	Run(t, func(t *testing.T) (a, b remote.Remote) {
		store := memstore.New().WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
			if req.Op == memstore.Create {
				_ = act()
			}
			return act()
		})
		return open(t, store, Options{}), open(t, store, Options{})
	})
}

// dying returns a way into store that fails from the nth request on. That one
// still takes effect.
func dying(store *memstore.Store, n int) (_ *memstore.Store, died func() bool) {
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
		doomed, died := dying(clone, n)
		s := open(t, doomed, tiny)
		err := work(s)
		Must(t, s.Close())
		if err != nil {
			Fails(t, err, errInjected)
		}
		check(open(t, clone, tiny), clone)
		if !died() {
			return
		}
	}
}

// churned returns a closed volume with indexes, a tail and dead pages.
func churned(t *testing.T, store *memstore.Store, name string) *Volume {
	s := open(t, store, tiny)
	v := NewVolume(t, s, name)
	v.Write(Fill(0, 12, 2))
	v.Write(Content{1: 4, 4: 4, 7: 4, 30: 1})
	v.Write(Fill(0, 3, 6))
	Must(t, s.Close())
	v = v.Via(open(t, store, tiny))
	v.Write(Content{9: 8})
	return v
}

func TestCommitKilledAtEachStep(t *testing.T) {
	store := memstore.New()
	v := churned(t, store, "")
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
	v := churned(t, store, "parent")
	req := remote.ForkRequest{From: v.Head, ID: graft.NewVolumeID(), Name: "fork"}
	killAtEachStep(t, store, func(s *Server) error {
		_, _, err := s.Fork(t.Context(), req)
		return err
	}, func(s *Server, clone *memstore.Store) {
		// What shows is whole, and has a name only if the name leads to it.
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
		// What does not show is collected in the end.
		if len(listings) == 1 {
			left := clone.Clone()
			collector := open(t, left, tiny)
			Must(t, collector.Delete(t.Context(), v.ID(), v.Client))
			CollectNow(t, collector)
			Equal(t, storedBytes(t, left, format.SegmentsPrefix)+storedBytes(t, left, format.PartsPrefix), 0)
		}
		// Its maker may try again with no content, as when the parent is gone by then.
		bare, other := req, open(t, clone.Clone(), tiny)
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
	v := churned(t, store, "orders")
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

func TestStoresThatCannotOrderCommits(t *testing.T) {
	errRefused := fmt.Errorf("%w: If-None-Match is not implemented", graft.ErrUnsupported)
	for name, create := range map[string]func(context.Context, objstore.Store, string, []byte) error{
		"ignored": func(ctx context.Context, s objstore.Store, key string, data []byte) error {
			return s.Put(ctx, key, data)
		},
		"refused": func(context.Context, objstore.Store, string, []byte) error { return errRefused },
	} {
		t.Run(name, func(t *testing.T) {
			store := memstore.New()
			_, err := open(t, unordered{store, create}, tiny).Create(t.Context(), graft.NewVolumeID(), "orders")
			Fails(t, err, graft.ErrUnsupported)
			names(t, err, "If-None-Match")
			Equal(t, len(objects(t, store, "")), 0)

			// A copy of a store that was moved there can be read.
			v := churned(t, store, "")
			req, size := v.Prepare(Content{0: 1}), storedBytes(t, store, "")
			s := open(t, unordered{store, create}, tiny)
			v.Via(s).Check()
			for _, err := range everyWrite(t, s, req) {
				Fails(t, err, graft.ErrUnsupported)
			}
			Equal(t, storedBytes(t, store, ""), size)
		})
	}
}

// everyWrite returns the errors of the calls that write to a volume's history.
func everyWrite(t *testing.T, s *Server, req remote.CommitRequest) []error {
	ctx := t.Context()
	_, commitErr := s.Commit(ctx, req)
	_, restoreErr := s.Restore(ctx, remote.RestoreRequest{Base: req.Base, To: req.Base.LSN, ID: req.ID})
	_, _, forkErr := s.Fork(ctx, remote.ForkRequest{From: req.Base, ID: graft.NewVolumeID()})
	_, checkpointErr := s.Checkpoint(ctx, req.Base.Volume, graft.Point{})
	_, collectErr := s.Collect(ctx, remote.CollectRequest{}, nil)
	return []error{commitErr, restoreErr, forkErr, checkpointErr, collectErr, s.Delete(ctx, req.Base.Volume, req.Client)}
}

type unordered struct {
	objstore.Store
	create func(context.Context, objstore.Store, string, []byte) error
}

func (u unordered) Create(ctx context.Context, key string, data []byte) error {
	return u.create(ctx, u.Store, key, data)
}

func TestStoreRestoredUnderAServer(t *testing.T) {
	calls := map[string]func(*Volume, remote.CommitRequest) error{
		"commit": func(v *Volume, req remote.CommitRequest) error {
			_, err := v.Remote.Commit(t.Context(), req)
			return err
		},
		"pull": func(v *Volume, _ remote.CommitRequest) error {
			_, err := v.Remote.PullGraft(t.Context(), remote.PullRequest{From: v.Head})
			return err
		},
		"successor": func(v *Volume, _ remote.CommitRequest) error {
			_, err := v.Remote.Successor(t.Context(), v.Head, v.Client)
			return err
		},
		"read": func(v *Volume, _ remote.CommitRequest) error {
			_, err := v.Read(roaring.BitmapOf(0))
			return err
		},
	}
	for _, how := range []string{"behind", "level", "ahead", "empty", "another"} {
		for name, call := range calls {
			t.Run(how+"/"+name, func(t *testing.T) {
				store := memstore.New()
				v := NewVolume(t, open(t, store, Options{}), "")
				v.Write(Content{0: 2})
				backup := store.Clone()
				if how == "empty" || how == "another" {
					backup = memstore.New()
				}
				other := v.Via(open(t, backup, Options{}))
				for range map[string]int{"level": 2, "ahead": 3}[how] {
					other.Write(Content{0: 8})
				}
				if how == "another" {
					NewVolume(t, other.Remote, "")
				}
				v.Write(Content{0: 4})
				v.Write(Content{0: 6})
				req := remote.CommitRequest{Base: v.Head, ID: graft.NewCommitID(), Length: v.Head.Length}
				store.Restore(backup)
				for range 2 {
					Fails(t, call(v, req), graft.ErrDiverged)
				}
				Equal(t, len(objects(t, store, "")), len(objects(t, backup, "")))
				// The server works on with the store as it now is.
				NewVolume(t, v.Remote, "").Write(Content{0: 2})
			})
		}
	}
}

func TestSegmentsLostBeforeTheirCommit(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, tiny), "")
	backup := store.Clone()
	req := v.Prepare(Content{0: 1})
	store.Restore(backup)
	_, err := v.Remote.Commit(t.Context(), req)
	Fails(t, err, graft.ErrUnavailable)
	v.Write(Content{0: 1})
	v.Verify()
}

// The floor rises, and the log is collected, between a sleeper's last look at
// its base and its write. So the write succeeds, below the floor.
func TestStrayCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := NewVolume(t, open(t, store, Options{}), "")
		v.Write(Content{0: 2})
		reader := v.Via(open(t, store, Options{}))
		reader.Check()
		// This one has checked its floor and its commit, and is about to read on.
		var stray remote.CommitRequest
		overtake := func() {
			sleeper := v.Via(open(t, before(store, memstore.Create, "/log/", func() {
				for range 3 {
					v.Write(Content{1: 4})
				}
				v.Checkpoint(4)
				CollectNow(t, v.Remote)
			}), Options{}))
			stray = sleeper.Prepare(Content{0: 6})
			if _, err := sleeper.Remote.Commit(t.Context(), stray); !errors.Is(err, graft.ErrConflict) {
				t.Errorf("a stray commit gave %v", err)
			}
		}
		var armed atomic.Bool
		racer := v.Via(open(t, store.WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
			if req.Op == memstore.Get && strings.Contains(req.Key, "/log/") && armed.Swap(false) {
				time.Sleep(time.Second)
				overtake()
			}
			return act()
		}), Options{}))
		racer.Check()
		armed.Store(true)
		for _, r := range []*Volume{racer, reader} {
			g, err := r.Remote.PullGraft(t.Context(), remote.PullRequest{From: r.Head})
			Must(t, err)
			Equal(t, g.To, v.Head)
		}
		isStored, err := open(t, store, tiny).holds(t.Context(), format.LogKey(v.ID(), 2), stray.ID)
		Must(t, err)
		Equal(t, isStored, true)
		CollectNow(t, v.Remote)
		Equal(t, len(objects(t, store, format.LogPrefix(v.ID()))), 1)
		v.Verify()
	})
}

func TestWaiterWhoseNextCommitWasCollected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := NewVolume(t, open(t, store, Options{}), "")
		from := v.Write(Content{0: 2})
		done := make(chan struct{})
		time.AfterFunc(1500*time.Millisecond, func() { // between two polls
			defer close(done)
			v.Write(Content{1: 2})
			v.Write(Content{2: 2})
			v.Checkpoint(3)
			CollectNow(t, v.Remote)
		})
		began := time.Now()
		g, err := open(t, store, Options{}).PullGraft(t.Context(), remote.PullRequest{From: from, Wait: time.Hour})
		<-done
		Must(t, err)
		SamePages(t, g.Changed, roaring.BitmapOf(1, 2))
		Equal(t, time.Since(began), time.Minute)
	})
}

func TestCommitsNeverGoBackInTime(t *testing.T) {
	store := memstore.New()
	ahead := time.Now().Add(time.Minute).Round(0).UTC()
	v := NewVolume(t, open(t, store, Options{Now: func() time.Time { return ahead }}), "")
	v.Write(Content{0: 2})
	v.Via(open(t, store, Options{})).Write(Content{0: 4})
	commits, err := v.Remote.PullCommits(t.Context(), v.ID(), 2, 2)
	Must(t, err)
	Equal(t, commits[0].Time, ahead)
}
