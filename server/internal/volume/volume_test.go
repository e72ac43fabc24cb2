package volume

import (
	"context"
	"log/slog"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote/remotetest"
	"graft/server/internal/bucket"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
)

func TestMain(m *testing.M) {
	fixture.InitCodecs()
	os.Exit(m.Run())
}

const indexCommits = 4

func newTable(t *testing.T, store *memstore.Store) *Table {
	b := bucket.New(store, time.Now)
	table := NewTable(t.Context(), Config{
		Bucket: b, Parts: bucket.NewParts(t.Context(), b), Logger: slog.New(slog.DiscardHandler),
		IndexCommits: indexCommits, PartExtents: 8, IdleBytes: 8 << 10,
	})
	t.Cleanup(table.FinishJobs)
	return table
}

func mustSync(t *testing.T, v *Volume) *State {
	t.Helper()
	st, err := v.Sync(t.Context())
	remotetest.Must(t, err)
	return st
}

func TestSyncFollowsTheLogWithoutListing(t *testing.T) {
	store, requests := fixture.Record(memstore.New())
	writer := fixture.NewVolume(t, store)
	v := newTable(t, store).Acquire(writer.ID)
	first := mustSync(t, v)
	listings := requests.Count(memstore.List, "")
	for range indexCommits - 1 {
		writer.Commit()
	}
	second := mustSync(t, v)
	remotetest.Equal(t, second.IsAt(writer.Head.Snapshot), true)
	remotetest.Equal(t, second.SameEpoch(first), true)
	remotetest.Equal(t, requests.Count(memstore.List, ""), listings)
}

func TestSyncIgnoresACommitBelowTheFloor(t *testing.T) {
	store := memstore.New()
	writer := fixture.NewVolume(t, store)
	writer.Commit()
	v := newTable(t, store).Acquire(writer.ID)
	mustSync(t, v)
	slowWriter := *writer
	dropped := []*format.Commit{writer.Commit(), writer.Commit()}
	writer.Commit()
	writer.Checkpoint()
	for _, c := range dropped {
		remotetest.Must(t, store.Delete(t.Context(), c.Key()))
	}
	slowWriter.Commit()
	remotetest.Equal(t, mustSync(t, v).Head().Snapshot, writer.Head.Snapshot)
}

func TestSyncNoticesARestoredStore(t *testing.T) {
	store := memstore.New()
	writer := fixture.NewVolume(t, store)
	first := writer.Commit()
	backup := store.Clone()
	writer.Commit()
	v := newTable(t, store).Acquire(writer.ID)
	mustSync(t, v)
	store.Restore(backup)
	remotetest.Equal(t, mustSync(t, v).Head().Snapshot, first.Snapshot)
}

func TestASyncDoesNotShareOneThatBeganEarlier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		writer := fixture.NewVolume(t, store)
		v := newTable(t, store.WithHook(func(_ context.Context, _ *memstore.Request, act func() error) error {
			defer time.Sleep(time.Second)
			return act()
		})).Acquire(writer.ID)
		mustSync(t, v)
		var earlier sync.WaitGroup
		defer earlier.Wait()
		earlier.Go(func() { _, _ = v.Sync(t.Context()) })
		synctest.Wait() // the earlier sync has seen an empty log
		writer.Commit()
		remotetest.Equal(t, mustSync(t, v).LSN(), 1)
	})
}

func TestAttemptRetriesAMissingObjectOnlyAfterACheckpoint(t *testing.T) {
	store := memstore.New()
	writer := fixture.NewVolume(t, store)
	writer.Commit()
	v := newTable(t, store).Acquire(writer.ID)
	calls := 0
	err := v.Attempt(t.Context(), nil, func(*State) error {
		calls++
		if calls == 1 {
			writer.Checkpoint()
		}
		return &bucket.MissingError{Key: "segment"}
	})
	remotetest.Fails(t, err, graft.ErrDamaged)
	remotetest.Equal(t, calls, 2)
}

func TestWaitForCommitPollsTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		writer := fixture.NewVolume(t, store)
		v := newTable(t, store).Acquire(writer.ID)
		from := mustSync(t, v).Head().Snapshot
		time.AfterFunc(1500*time.Millisecond, func() { writer.Commit() })
		began := time.Now()
		st, err := v.WaitForCommit(t.Context(), from, time.Hour, time.Second)
		remotetest.Must(t, err)
		remotetest.Equal(t, st.LSN(), 1)
		remotetest.Equal(t, time.Since(began), 2*time.Second)
	})
}

func TestOnlyTheTableThatCommitsWritesAnIndex(t *testing.T) {
	store, requests := fixture.Record(memstore.New())
	writer := fixture.NewVolume(t, store)
	following := newTable(t, store)
	follower := following.Acquire(writer.ID)
	for range 3 * indexCommits {
		writer.Commit(writer.Segment(0)...)
		mustSync(t, follower)
	}
	following.FinishJobs()
	remotetest.Equal(t, requests.Count(memstore.Create, format.IndexPrefix(writer.ID)), 0)

	committing := newTable(t, store)
	v := committing.Acquire(writer.ID)
	st := mustSync(t, v)
	remotetest.Must(t, v.AddCommit(st, writer.Commit()))
	committing.FinishJobs()
	remotetest.Equal(t, requests.Count(memstore.Create, format.IndexPrefix(writer.ID)), 1)
	remotetest.Equal(t, len(v.Cached().View.Tail), 0)
	committing.Release(v)
	remotetest.Equal(t, len(committing.inUse), 0)
}

func TestOnlyIdleVolumesAreEvicted(t *testing.T) {
	store := memstore.New()
	table := newTable(t, store)
	held := table.Acquire(fixture.NewVolume(t, store).ID)
	var used []*Volume
	for range 20 {
		v := table.Acquire(fixture.NewVolume(t, store).ID)
		mustSync(t, v)
		table.Release(v)
		used = append(used, v)
	}
	remotetest.Equal(t, len(table.inUse), 1)
	remotetest.Equal(t, table.Acquire(held.ID()), held)
	remotetest.Equal(t, table.Acquire(used[19].ID()), used[19])
	remotetest.Equal(t, table.Acquire(used[0].ID()).Cached(), nil)
}
