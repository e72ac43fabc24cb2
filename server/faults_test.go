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
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
)

// A store's client retries a write whose reply was lost, and is then told that the key is
// taken, although its own first attempt took it.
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
			_, err := open(t, customCreateStore{store, create}, tinyOptions).Create(t.Context(), graft.NewVolumeID(), "orders")
			Fails(t, err, graft.ErrUnsupported)
			errorMentions(t, err, "If-None-Match")
			Equal(t, len(listObjects(t, store, "")), 0)

			// A store that was copied to such a bucket can still be read.
			v := volumeWithHistory(t, store, "")
			req := v.Prepare(Content{0: 1})
			size := storedBytes(t, store, "")
			s := open(t, customCreateStore{store, create}, tinyOptions)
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

type customCreateStore struct {
	objstore.Store
	create func(context.Context, objstore.Store, string, []byte) error
}

func (u customCreateStore) Create(ctx context.Context, key string, data []byte) error {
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
				Equal(t, len(listObjects(t, store, "")), len(listObjects(t, backup, "")))
				// The server keeps working with the store as it now is.
				NewVolume(t, v.Remote, "").Write(Content{0: 2})
			})
		}
	}
}

func TestSegmentsLostBeforeTheirCommit(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, tinyOptions), "")
	backup := store.Clone()
	req := v.Prepare(Content{0: 1})
	store.Restore(backup)
	_, err := v.Remote.Commit(t.Context(), req)
	Fails(t, err, graft.ErrUnavailable)
	v.Write(Content{0: 1})
	v.Verify()
}

// A slow writer checks its base. Then the floor rises and garbage collection deletes the old
// commits. The writer's commit is therefore stored, but below the floor.
func TestCommitWrittenBelowTheFloor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := NewVolume(t, open(t, store, Options{}), "")
		v.Write(Content{0: 2})
		reader := v.Via(open(t, store, Options{}))
		reader.Check()
		var belowFloor remote.CommitRequest
		overtake := func() {
			slowWriter := v.Via(open(t, beforeRequest(store, memstore.Create, "/log/", func() {
				for range 3 {
					v.Write(Content{1: 4})
				}
				v.Checkpoint(4)
				CollectNow(t, v.Remote)
			}), Options{}))
			belowFloor = slowWriter.Prepare(Content{0: 6})
			if _, err := slowWriter.Remote.Commit(t.Context(), belowFloor); !errors.Is(err, graft.ErrConflict) {
				t.Errorf("a commit below the floor gave %v", err)
			}
		}
		// The racer is overtaken after it has checked its floor, and before it reads the next commit.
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
		isStored, err := open(t, store, tinyOptions).bucket.HasID(t.Context(), format.LogKey(v.ID(), 2), belowFloor.ID)
		Must(t, err)
		Equal(t, isStored, true)
		CollectNow(t, v.Remote)
		Equal(t, len(listObjects(t, store, format.LogPrefix(v.ID()))), 1)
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
