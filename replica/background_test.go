package replica

import (
	"context"
	"errors"
	"io"
	"sync"
	"testing"
	"time"

	"graft"
	"graft/internal/retry"
)

// Every commit gives all pages one version, so any view must show only one.
func TestConcurrentUseWithBackgroundWork(t *testing.T) {
	const pages, versions = 24, 48
	options := Options{FileSize: 64 << 10, CacheSize: 64 << 10}
	first := newTestClient(t, Options{})
	first.fsyncAndPush(0, pages, 1)
	writer := first.newPeerWith(options)
	follower := first.newPeerWith(options)

	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	repeat := func(step func() error) {
		workers.Go(func() {
			for retry.Sleep(ctx, time.Millisecond) {
				if err := step(); err != nil && ctx.Err() == nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for _, c := range []*testClient{writer, follower} {
		c.SetSyncOptions(SyncOptions{Push: true, Pull: true})
		for range 2 {
			var newest byte
			repeat(func() error { return checkView(c.View(), pages, &newest) })
		}
		repeat(c.store.Reclaim)
		repeat(c.Persist)
	}
	repeat(func() error { return errors.Join(follower.Hydrate(ctx, nil), follower.Dehydrate()) })

	for version := byte(2); version <= versions; version++ {
		writer.write(0, 4, version)
		writer.fsync(4, pages-4, version)
		if version%8 == 0 {
			must(t, writer.PushWithRetries())
		}
	}
	eventually(t, "the last version on the follower", func() bool { return checkPages(follower, 0, pages, versions) == nil })
	writer.expectState(Synced)
}

func checkView(view *View, pages int, newest *byte) error {
	defer view.Close()
	version := make([]byte, 1)
	if _, err := view.ReadAt(version, graft.PageSize-1); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if version[0] < *newest {
		return errors.New("a step back in time")
	}
	*newest = version[0]
	return errors.Join(checkPages(view, 0, pages/2, *newest), checkPages(view, pages/2, pages/2, *newest))
}

func TestBackgroundPushFinishesAfterAnOutage(t *testing.T) {
	c := newTestClient(t, Options{})
	c.SetRemote(nil)
	c.SetSyncOptions(SyncOptions{Push: true})
	c.fsync(0, 2, 1)
	eventually(t, "offline", func() bool { return c.Status().State == Offline })
	c.SetRemote(c.spy)
	eventually(t, "synced", func() bool { return c.Status().State == Synced })
	c.newPeer(Options{}).expect(0, 2, 1)
}
