package bucket

import (
	"context"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
)

func TestErrorsSayWhatIsAbsent(t *testing.T) {
	store := memstore.New()
	b := New(store, time.Now)
	_, err := b.ReadStore(t.Context())
	Fails(t, err, ErrNoStore)

	v := fixture.NewVolume(t, store)
	_, err = b.ReadVolume(t.Context(), graft.NewVolumeID())
	Equal(t, IsNoVolume(err), true)
	_, err = b.ReadCommit(t.Context(), v.ID, 1)
	Equal(t, IsMissing(err), true)

	// A store with volumes but no store object is damaged, not empty.
	Must(t, store.Delete(t.Context(), format.StoreKey))
	_, err = b.ReadStore(t.Context())
	Fails(t, err, graft.ErrDamaged)
}

func TestCreateUniqueAcceptsOnlyAWholeEarlierAttempt(t *testing.T) {
	store := memstore.New()
	b := New(store, time.Now)
	data := []byte("segment")
	Must(t, store.Create(t.Context(), "whole", data))
	Must(t, store.Create(t.Context(), "cut", data[:3]))
	Must(t, b.CreateUnique(t.Context(), "whole", data))
	Fails(t, b.CreateUnique(t.Context(), "cut", data), graft.ErrUnavailable)
}

func TestEachStoreIsProbedOnce(t *testing.T) {
	plain := memstore.New()
	fixture.NewVolume(t, plain)
	store, requests := fixture.Record(plain)
	b := New(store, time.Now)
	probes := func() int {
		_, err := b.ReadStore(t.Context())
		Must(t, err)
		_, err = b.WritableStore(t.Context())
		Must(t, err)
		return requests.Count(memstore.Create, format.StoreKey)
	}
	Equal(t, probes(), 1)
	Equal(t, probes(), 1)
	Must(t, plain.Put(t.Context(), format.StoreKey, format.NewStore().Bytes))
	Equal(t, probes(), 2)
}

type overwritingStore struct{ *memstore.Store }

func (s overwritingStore) Create(ctx context.Context, key string, data []byte) error {
	return s.Put(ctx, key, data)
}

func TestAStoreThatOverwritesIsRefusedAndStaysEmpty(t *testing.T) {
	store := memstore.New()
	Fails(t, New(overwritingStore{store}, time.Now).EnsureStore(t.Context()), graft.ErrUnsupported)
	Equal(t, fixture.Exists(t, store, format.StoreKey), false)
}

func TestAClaimIsWonOnceAndCanBeRepeated(t *testing.T) {
	b := New(memstore.New(), time.Now)
	claim := func(number uint64, id graft.VolumeID) bool {
		won, err := b.WriteClaim(t.Context(), &format.Claim{Name: "orders", Number: number, Volume: id})
		Must(t, err)
		return won
	}
	first := graft.NewVolumeID()
	second := graft.NewVolumeID()
	Equal(t, claim(1, first), true)
	Equal(t, claim(1, first), true)
	Equal(t, claim(1, second), false)
	Equal(t, claim(2, second), true)
	newest, err := b.NewestClaim(t.Context(), "orders")
	Must(t, err)
	Equal(t, newest.Volume, second)
}

func TestReadLogSpansBatches(t *testing.T) {
	store := memstore.New()
	v := fixture.NewVolume(t, store)
	for range CommitsAtOnce + 5 {
		v.Commit()
	}
	lsns, err := ReadLog(t.Context(), New(store, time.Now), v.ID, 2, v.Head.Snapshot.LSN, func(c *format.Commit) graft.LSN { return c.Snapshot.LSN })
	Must(t, err)
	Equal(t, len(lsns), CommitsAtOnce+4)
	for i, lsn := range lsns {
		Equal(t, lsn, graft.LSN(i+2))
	}
}

func TestAVolumeWithADamagedLogCanBeDeletedTwice(t *testing.T) {
	store := memstore.New()
	b := New(store, time.Now)
	v := fixture.NewVolume(t, store)
	Must(t, store.Put(t.Context(), v.Commit().Key(), []byte("corrupted")))
	for range 2 {
		tombstone, err := b.WriteTombstone(t.Context(), v.ID, remote.ClientID{})
		Must(t, err)
		Equal(t, tombstone.Snapshot.LSN, 2)
		Must(t, b.RaiseFloorToTombstone(t.Context(), tombstone))
		floor, atTombstone, err := b.NewestFloor(t.Context(), v.ID)
		Must(t, err)
		Equal(t, floor, 1)
		Equal(t, atTombstone, true)
	}
}

func TestInventoryTellsALostVolumeObjectFromAnUnfinishedFork(t *testing.T) {
	store := memstore.New()
	v := fixture.NewVolume(t, store)
	isUnfinished := func() bool {
		inv, err := New(store, time.Now).TakeInventory(t.Context(), v.ID)
		Must(t, err)
		return inv.IsUnfinishedFork()
	}
	v.Commit()
	Equal(t, isUnfinished(), false)
	Must(t, store.Delete(t.Context(), format.VolumeKey(v.ID)))
	Equal(t, isUnfinished(), false)
	// A fork writes its root before its commit.
	Must(t, store.Put(t.Context(), format.RootRef{Volume: v.ID, LSN: 1}.Key(), nil))
	Equal(t, isUnfinished(), true)
}
