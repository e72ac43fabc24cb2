package replica

import (
	"context"
	"errors"
	"io"
	"sync"
	"testing"
	"time"

	"graft"
)

// Every commit gives all pages one version, so any view must show only one.
func TestConcurrentUseWithBackgroundWork(t *testing.T) {
	const pages, versions = 24, 48
	options := Options{FileSize: 64 << 10, CacheSize: 64 << 10}
	first := newRig(t, Options{})
	first.publish(0, pages, 1)
	writer, follower := first.anotherWith(options), first.anotherWith(options)

	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	repeat := func(step func() error) {
		workers.Go(func() {
			for sleep(ctx, time.Millisecond) {
				if err := step(); err != nil && ctx.Err() == nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for _, r := range []*rig{writer, follower} {
		r.Sync(SyncOptions{Push: true, Pull: true})
		for range 2 {
			var newest byte
			repeat(func() error { return checkView(r.View(), pages, &newest) })
		}
		repeat(r.store.Reclaim)
		repeat(r.Persist)
	}
	repeat(func() error { return errors.Join(follower.Hydrate(ctx, nil), follower.Release()) })

	for version := byte(2); version <= versions; version++ {
		writer.write(0, 4, version)
		writer.fsync(4, pages-4, version)
		if version%8 == 0 {
			must(t, writer.AwaitPush())
		}
	}
	eventually(t, "the last version on the follower", func() bool { return check(follower, 0, pages, versions) == nil })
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
	return errors.Join(check(view, 0, pages/2, *newest), check(view, pages/2, pages/2, *newest))
}

func TestBackgroundPushFinishesAfterAnOutage(t *testing.T) {
	r := newRig(t, Options{})
	r.SetRemote(nil)
	r.Sync(SyncOptions{Push: true})
	r.fsync(0, 2, 1)
	eventually(t, "offline", func() bool { return r.Status().State == Offline })
	r.SetRemote(r.tap)
	eventually(t, "synced", func() bool { return r.Status().State == Synced })
	r.another(Options{}).expect(0, 2, 1)
}
