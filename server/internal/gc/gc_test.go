package gc

import (
	"context"
	"os"
	"slices"
	"strings"
	"sync/atomic"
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

func TestMain(m *testing.M) {
	fixture.InitCodecs()
	os.Exit(m.Run())
}

var hourly = remote.CollectRequest{Grace: time.Hour}

func collect(t *testing.T, store *memstore.Store, req remote.CollectRequest) remote.Collected {
	t.Helper()
	collected, err := Collect(t.Context(), bucket.New(store, time.Now), req, nil, nil)
	Must(t, err)
	return collected
}

func TestGarbageIsDeletedAfterTheGracePeriodAndItsMarkLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, requests := fixture.Record(memstore.New())
		v := fixture.NewVolume(t, store)
		v.Commit(v.Segment(0)...)
		garbage := fixture.SegmentKey(v.Segment(1))
		Equal(t, collect(t, store, hourly).WaitingObjects, 1)
		time.Sleep(59 * time.Minute)
		Equal(t, collect(t, store, hourly).DeletedObjects, 0)
		time.Sleep(time.Minute)
		Equal(t, collect(t, store, hourly).DeletedObjects, 1)
		if deleted := requests.Keys(memstore.Delete, ""); !slices.Equal(deleted, []string{garbage, format.MarkKey(garbage)}) {
			t.Errorf("deleted %v", deleted)
		}
	})
}

func TestAMarkThatIsRemovedDuringTheScanSavesItsObject(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		segment := fixture.SegmentKey(fixture.NewVolume(t, store).Segment(0))
		collect(t, store, hourly)
		time.Sleep(time.Hour)
		collect(t, store.WithHook(func(ctx context.Context, req *memstore.Request, act func() error) error {
			if strings.HasPrefix(req.Key, format.VolumesPrefix) {
				_ = store.Delete(ctx, format.MarkKey(segment)) // as a writer's pin does
			}
			return act()
		}), hourly)
		Equal(t, fixture.Exists(t, store, segment), true)
	})
}

func TestDroppedHistoryIsHeldForTheGracePeriodDespiteAnOldMark(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, requests := fixture.Record(memstore.New())
		v := fixture.NewVolume(t, store)
		old := v.Segment(0)
		collect(t, store, hourly)
		first := v.Commit(old...)
		time.Sleep(48 * time.Hour)
		v.Checkpoint(v.Commit(v.Segment(0)...).Extents...)
		Equal(t, collect(t, store, hourly).DeletedObjects, 0)
		time.Sleep(time.Hour)
		collect(t, store, hourly)
		// The commit goes before the segment that it references.
		want := []string{first.Key(), fixture.SegmentKey(old), format.MarkKey(fixture.SegmentKey(old))}
		if deleted := requests.Keys(memstore.Delete, ""); !slices.Equal(deleted, want) {
			t.Errorf("deleted %v, want %v", deleted, want)
		}
	})
}

func TestADryRunWritesNothing(t *testing.T) {
	plain := memstore.New()
	fixture.NewVolume(t, plain).Segment(0)
	store := plain.WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
		if req.Op.Writes() {
			t.Errorf("%s %s", req.Op, req.Key)
		}
		return act()
	})
	Equal(t, collect(t, store, remote.CollectRequest{DryRun: true}).DeletedObjects, 1)
	Equal(t, collect(t, store, remote.CollectRequest{DryRun: true, Grace: time.Hour}).WaitingObjects, 1)
}

func TestNothingIsDeletedIfAVolumeCannotBeRead(t *testing.T) {
	store, requests := fixture.Record(memstore.New())
	v := fixture.NewVolume(t, store)
	Must(t, store.Put(t.Context(), v.Commit(v.Segment(0)...).Key(), []byte("corrupted")))
	_, err := Collect(t.Context(), bucket.New(store, time.Now), remote.CollectRequest{}, nil, nil)
	Fails(t, err, graft.ErrDamaged)
	Equal(t, requests.Count(memstore.Delete, ""), 0)
}

func TestADamagedVolumeDoesNotStopOtherCheckpoints(t *testing.T) {
	store := memstore.New()
	for range 10 {
		fixture.NewVolume(t, store)
	}
	var calls atomic.Int32
	checkpoint := func(context.Context, graft.VolumeID, graft.Point, bool) (bool, error) {
		if calls.Add(1) == 1 {
			return false, graft.ErrDamaged
		}
		return true, nil
	}
	collected, err := Collect(t.Context(), bucket.New(store, time.Now), remote.CollectRequest{Keep: new(time.Hour)}, checkpoint, nil)
	Fails(t, err, graft.ErrDamaged)
	Equal(t, collected.Checkpointed, 9)
}
