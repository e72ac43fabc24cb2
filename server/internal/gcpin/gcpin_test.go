package gcpin

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/bucket"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
)

var (
	key  = format.SegmentKey(remote.NewSegmentID())
	mark = format.MarkKey(key)
)

func TestConfirm(t *testing.T) {
	for name, c := range map[string]struct {
		age            time.Duration
		exists, marked bool
		want           error
		markStays      bool
	}{
		"a new object is only looked for":  {age: time.Minute, exists: true, marked: true, markStays: true},
		"a young mark is deleted":          {age: 49 * time.Minute, exists: true, marked: true},
		"an old mark is fatal":             {age: 50 * time.Minute, exists: true, marked: true, want: remote.ErrUploadAgain, markStays: true},
		"an old object with no mark is ok": {age: 48 * time.Hour, exists: true},
		"a missing object is fatal":        {want: remote.ErrUploadAgain},
	} {
		t.Run(name, func(t *testing.T) {
			store := memstore.New()
			if c.exists {
				Must(t, store.Create(t.Context(), key, nil))
			}
			if c.marked {
				Must(t, store.Create(t.Context(), mark, nil))
			}
			now := time.Now()
			pin := New(bucket.New(store, func() time.Time { return now }))
			pin.Add(key, now.Add(-c.age))
			if err := pin.Confirm(t.Context()); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			Equal(t, fixture.Exists(t, store, mark), c.markStays)
		})
	}
}

func TestNoMarkGrowsOldWhileAPinIsRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		Must(t, store.Create(t.Context(), key, nil))
		pin := New(bucket.New(store, time.Now))
		pin.Add(key, time.Now())
		defer pin.RenewInBackground(t.Context())()
		for range 5 {
			Must(t, store.Create(t.Context(), mark, nil))
			time.Sleep(renewableFor)
			synctest.Wait()
			Equal(t, fixture.Exists(t, store, mark), false)
		}
		Must(t, pin.Confirm(t.Context()))
	})
}

func TestPublishGivesUpOnASlowWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New().WithHook(func(ctx context.Context, _ *memstore.Request, act func() error) error {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(referenceWithin + time.Second):
				return act()
			}
		})
		Fails(t, New(bucket.New(store, time.Now)).Publish(t.Context(), "commit", nil), graft.ErrUnavailable)
	})
}
