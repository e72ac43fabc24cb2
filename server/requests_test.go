package server

import (
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
	"graft/server/internal/packer"
)

func discard(remote.Page) error { return nil }

func TestReadsOfACachedSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, recorder := recordRequests(memstore.New())
		v := NewVolume(t, open(t, store, Options{IndexCommits: 4}), "")
		v.Write(Fill(0, 512, 1))
		seen := v.Via(v.Remote)
		for range 9 { // two indexes later
			v.Write(Content{600: 2})
			time.Sleep(time.Second)
		}
		for _, reader := range []*Volume{seen, v} {
			recorder.take()
			_, err := reader.Read(roaring.BitmapOf(77))
			Must(t, err)
			r := recorder.take()
			Equal(t, len(r.requests), 1)
			Equal(t, r.count(format.SegmentsPrefix, memstore.GetRange), 1)
			atMost(t, "bytes for a page", r.bytes, 64<<10)
		}
		_, err := v.Read(pageset.Range(0, 512))
		Must(t, err)
		r := recorder.take()
		atMost(t, "requests for 2 MiB", len(r.requests), 3)
		Equal(t, r.roundTrips, 1)
	})
}

func TestPushesShareSegments(t *testing.T) {
	for _, spread := range []time.Duration{0, 100 * time.Millisecond, 500 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			store, recorder := recordRequests(memstore.New())
			s := open(t, store, Options{})
			volumes := make([]*Volume, 100)
			for i := range volumes {
				volumes[i] = NewVolume(t, s, "")
			}
			volumes[0].Write(Content{0: 2})
			recorder.take()
			volumes[0].Write(Content{0: 4, 9: 4})
			r := recorder.take()
			Equal(t, r.puts(), 2)
			atMost(t, "round trips of a small push", r.roundTrips, 4)

			var pushes sync.WaitGroup
			for i, v := range volumes {
				pushes.Go(func() {
					time.Sleep(spread * time.Duration(i) / 100)
					v.Write(Content{1: uint64(2 * i)})
				})
			}
			pushes.Wait()
			atMost(t, fmt.Sprint("PUTs of 100 pushes within ", spread), recorder.take().puts(), 110)
			for _, v := range volumes {
				v.Check()
			}
		})
	}
}

func TestLargePushOverlapsItsPuts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, recorder := recordRequests(memstore.New())
		v := NewVolume(t, open(t, store, tinyOptions), "")
		recorder.take()
		v.Prepare(Fill(0, 20*packer.ChunkPages, 1))
		r := recorder.take()
		Equal(t, r.puts(), 20)
		// More than one, as only so many segments may be in memory.
		Equal(t, r.roundTrips, 20/packer.SegmentsAtOnce+1)
		atMost(t, "bytes for random pages", r.bytes, 20*packer.ChunkPages*graft.PageSize*101/100)
		v.Prepare(Fill(0, packer.ChunkPages, 2))
		atMost(t, "bytes for pages that compress", recorder.take().bytes, packer.ChunkPages*graft.PageSize/20)
	})
}

func TestIdleFollowersOnlyGet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		plain := memstore.New()
		// An index is overdue for the follower, which must not make it list.
		v := NewVolume(t, open(t, plain, Options{}), "")
		for range 9 {
			v.Write(Content{0: 2})
		}
		store, recorder := recordRequests(plain)
		follower := v.Via(open(t, store, tinyOptions))
		follower.Check()
		recorder.take()
		var waiters sync.WaitGroup
		for range 5 {
			waiters.Go(func() {
				g, err := follower.Remote.PullGraft(t.Context(), remote.PullRequest{From: v.Head, Wait: 10 * time.Minute})
				if err != nil || g.To != v.Head {
					t.Error(g.To, err)
				}
			})
		}
		waiters.Wait()
		r := recorder.take()
		Equal(t, r.puts()+r.count("", memstore.List, memstore.Delete), 0)
		atMost(t, "requests in ten minutes", len(r.requests), 600+3*12)
		if floors := r.count(format.FloorPrefix(v.ID())); floors < 9 || floors > 12 {
			t.Errorf("the floor was checked %d times in ten minutes", floors)
		}
	})
}

func TestCommitWakesAFollower(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, recorder := recordRequests(memstore.New())
		v := NewVolume(t, open(t, store, Options{Poll: time.Hour}), "")
		follower := v.Via(v.Remote)
		pulled := make(chan error)
		go func() {
			g, err := v.Remote.PullGraft(t.Context(), remote.PullRequest{From: follower.Head, Wait: time.Hour})
			if err == nil {
				follower.Head = g.To
				follower.Content = Content{3: 1}
				_, err = follower.Read(g.Data)
			}
			pulled <- err
		}()
		time.Sleep(10 * time.Minute)
		recorder.take()
		v.Write(Content{3: 1})
		Must(t, <-pulled)
		Equal(t, follower.Head, v.Head)
		atMost(t, "round trips", recorder.take().roundTrips, 5)
	})
}

func TestForkAndRestoreMoveNoPage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, recorder := recordRequests(memstore.New())
		v := NewVolume(t, open(t, store, tinyOptions), "")
		v.Write(Fill(0, 800, 2))
		first := v.Via(v.Remote)
		for range 3 {
			time.Sleep(time.Second)
			v.Write(Content{5: 4})
		}
		time.Sleep(time.Second)
		recorder.take()
		fork := v.Fork("")
		v.Restore(first)
		r := recorder.take()
		Equal(t, r.count(format.SegmentsPrefix), 0)
		Equal(t, r.count(format.PartsPrefix, memstore.Create), 1)
		fork.Check()
		v.Check()
	})
}

func TestHolesCostNothing(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, Options{IndexCommits: 1}), "")
	v.Write(Content{0: 2, 1<<28 - 1: 2})
	v.Resize(1<<40, pageset.Range(1, 1<<28))
	v.Resize(0, nil)
	atMost(t, "bytes stored for 1 TiB", storedBytes(t, store, ""), 4096)
}

func TestTailsStayShort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		opts := Options{IndexCommits: 8}
		servers := []*Server{open(t, store, opts), open(t, store, opts), open(t, store, opts)}
		follower := open(t, store, opts)
		v := NewVolume(t, servers[0], "")
		for i := range 80 {
			previous := v.Via(follower)
			v.Remote = servers[i%3]
			v.Write(Content{pageset.Index(i): 2})
			synctest.Wait()
			v.Via(follower).CheckGraft(previous)
		}
		// Servers that take turns do not each write their own indexes.
		Equal(t, len(listObjects(t, store, format.IndexPrefix(v.ID()))), 10)
		cached := follower.volumes.Acquire(v.ID())
		defer follower.volumes.Release(cached)
		atMost(t, "commits in a follower's tail", len(cached.Cached().View.Tail), 16)
	})
}

func TestPastStaysCheapAfterACheckpoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		plain := memstore.New()
		v := NewVolume(t, open(t, plain, tinyOptions), "")
		v.Write(Fill(0, 16, 2))
		var past *Volume
		for i := range pageset.Index(40) {
			v.Write(Fill(0, 8+i%3, uint64(2*i)))
			if i == 30 {
				past = v.Via(nil)
			}
			synctest.Wait()
		}
		v.Checkpoint(2)
		CollectNow(t, v.Remote)
		store, recorder := recordRequests(plain)
		past.Via(open(t, store, tinyOptions)).Check()
		atMost(t, "commits read", recorder.take().count(format.LogPrefix(v.ID()), memstore.Get), 6)
	})
}
