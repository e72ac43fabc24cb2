package remotetest

import (
	"errors"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

func pullCommits(t *testing.T, r remote.Remote, id graft.VolumeID, first, last graft.LSN) []remote.Commit {
	t.Helper()
	commits, err := r.PullCommits(t.Context(), id, first, last)
	Must(t, err)
	return commits
}

func testLog(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	v := NewVolume(t, a, "")
	Equal(t, len(pullCommits(t, b, v.ID(), 0, 0)), 0)
	var heads []graft.Snapshot
	for i := range pageset.Index(5) {
		req := v.Prepare(Fill(0, i+1, 2))
		req.Kind = remote.CommitKind(i % 2)
		heads = append(heads, v.Apply(req, Fill(0, i+1, 2)))
		time.Sleep(time.Millisecond) // so that each has a time of its own
	}
	commits := pullCommits(t, b, v.ID(), 0, 0)
	Equal(t, len(commits), 5)
	for i, c := range commits {
		Equal(t, c, remote.Commit{Snapshot: heads[i], Kind: remote.CommitKind(i % 2), Client: v.Client, Time: c.Time, ChangedPages: uint64(i + 1)})
		for _, at := range []graft.Point{{LSN: heads[i].LSN}, {Time: c.Time}, {Time: c.Time.Add(time.Microsecond)}} {
			got, err := b.Snapshot(ctx, v.ID(), at)
			Must(t, err)
			Equal(t, got, heads[i])
		}
	}
	middle := pullCommits(t, b, v.ID(), 2, 3)
	Equal(t, len(middle), 2)
	Equal(t, middle[0].Snapshot, heads[1])
	_, err := b.Snapshot(ctx, v.ID(), graft.Point{LSN: 6})
	Fails(t, err, graft.ErrNotFound)
	_, err = b.Snapshot(ctx, v.ID(), graft.Point{Time: commits[0].Time.Add(-time.Hour)})
	Fails(t, err, graft.ErrNotFound)
}

func testRestore(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	v.Write(Content{0: 1, 1: 1, 2: 1, 9: 1})
	good := v.Via(a)
	v.Write(Content{1: 2, 5: 2, 20: 2})
	v.Resize(6*graft.PageSize, roaring.BitmapOf(2))
	bad := v.Via(b)
	req := v.Restore(good)
	v.Via(b).Check()
	Equal(t, v.Via(b).CheckGraft(bad).Changed.Contains(0), false)

	again, err := b.Restore(t.Context(), req)
	Must(t, err)
	Equal(t, again, v.Head)
	req.ID = graft.NewCommitID()
	_, err = b.Restore(t.Context(), req)
	Fails(t, err, graft.ErrConflict)
	req.Base = v.Head
	req.To = 9
	_, err = b.Restore(t.Context(), req)
	Fails(t, err, graft.ErrNotFound)

	v.Write(Content{1: 3})
	v.Via(b).Check()
	bad.Check()
	Equal(t, pullCommits(t, b, v.ID(), 4, 4)[0].Kind, remote.KindRestore)
}

func testFork(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	parent := NewVolume(t, a, "parent")
	parent.Write(Fill(0, 20, 1))
	parent.Write(Content{3: 2})
	fork := parent.Via(b)
	parent.Write(Content{4: 3})

	req := remote.ForkRequest{From: fork.Head, ID: graft.NewVolumeID(), Name: "parent", Client: fork.Client}
	_, _, err := b.Fork(ctx, req)
	Fails(t, err, graft.ErrExists)
	Equal(t, len(list(t, a)), 1)
	req.Name = "fork"
	volume, first, err := b.Fork(ctx, req)
	Must(t, err)
	Equal(t, volume, remote.Volume{ID: req.ID, Name: "fork", Parent: parent.ID()})
	Equal(t, first, graft.Snapshot{Volume: req.ID, LSN: 1, Commit: first.Commit, Length: req.From.Length})
	fork.Head = first
	start := fork.Via(a)
	fork.Write(Content{5: 4})
	SamePages(t, fork.Via(a).CheckGraft(start).Changed, roaring.BitmapOf(5))
	for _, v := range []*Volume{parent, start, fork} {
		v.Check()
	}
	Equal(t, pullCommits(t, a, req.ID, 0, 0)[0].Kind, remote.KindFork)

	Must(t, a.Delete(ctx, parent.ID(), parent.Client))
	_, again, err := a.Fork(ctx, req)
	Must(t, err)
	Equal(t, again, first)
}

// CollectNow runs garbage collection with no grace period.
func CollectNow(t testing.TB, r remote.Remote) remote.Collected {
	t.Helper()
	collected, err := r.Collect(t.Context(), remote.CollectRequest{}, nil)
	Must(t, err)
	return collected
}

func testForksOutliveParents(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	v.Write(Fill(0, 40, 1))
	for generation := range pageset.Index(2) {
		v.Write(Content{generation: 3})
		parent := v
		v = parent.Fork("")
		Must(t, a.Delete(t.Context(), parent.ID(), parent.Client))
		Equal(t, CollectNow(t, b).DeletedObjects > 0, true)
		v.Via(b).Check()
		v.Verify()
	}
}

func wantFloorError(t *testing.T, err error, floor graft.LSN) {
	t.Helper()
	var below *graft.FloorError
	if !errors.As(err, &below) || below.Floor != floor {
		t.Fatalf("got the error %v, want one that names the floor %d", err, floor)
	}
}

func testFloor(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	v := NewVolume(t, a, "")
	v.Write(Fill(0, 10, 1))
	old := v.Via(b)
	old.Check()
	v.Write(Fill(0, 5, 3))
	v.Resize(v.Head.Length, roaring.BitmapOf(5))
	floor := v.Via(b)
	v.Write(Content{6: 5})
	v.Checkpoint(3)
	CollectNow(t, a)

	// The old snapshot still serves the pages that did not change up to the floor. It
	// never serves a newer version of the others.
	got, err := old.Read(pageset.Range(0, 10))
	Fails(t, err, graft.ErrGone)
	SamePages(t, got, pageset.Range(6, 10))
	SamePages(t, v.Via(b).CheckGraft(old).Changed, pageset.Range(0, 7))
	floor.Check()
	v.Check()
	v.Verify()

	Equal(t, pullCommits(t, b, v.ID(), 0, 0)[0].Snapshot, floor.Head)
	_, err = b.PullCommits(ctx, v.ID(), 2, 0)
	wantFloorError(t, err, 3)
	for _, at := range []graft.Point{{LSN: 2}, {Time: time.Unix(1, 0)}} {
		_, err = b.Snapshot(ctx, v.ID(), at)
		wantFloorError(t, err, 3)
		unchanged, err := b.Checkpoint(ctx, v.ID(), at)
		Must(t, err)
		Equal(t, unchanged, 3)
	}
	_, err = forkOf(t, b, old.Head, "")
	wantFloorError(t, err, 3)
	_, err = b.Restore(ctx, remote.RestoreRequest{Base: v.Head, To: 1, ID: graft.NewCommitID(), Client: v.Client})
	wantFloorError(t, err, 3)
}

func testClientBehindTheFloor(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	stale := NewVolume(t, b, "")
	stale.Write(Content{0: 1})
	// The client never gets the response to this commit.
	unconfirmed := stale.Via(a)
	lost := unconfirmed.Prepare(Content{1: 1})
	unconfirmed.Apply(lost, Content{1: 1})
	v := unconfirmed.Via(a)
	v.Write(Content{2: 1})
	v.Write(Content{3: 1})
	v.Checkpoint(4)
	CollectNow(t, a)

	_, err := b.Commit(ctx, stale.Prepare(Content{1: 7}))
	Fails(t, err, graft.ErrConflict)
	_, err = b.Successor(ctx, stale.Head, stale.Client)
	Fails(t, err, graft.ErrConflict)
	Equal(t, successor(t, b, lost.Base, lost.Client), unconfirmed.Head)
	again, err := b.Commit(ctx, lost)
	Must(t, err)
	Equal(t, again, unconfirmed.Head)
	v.Via(b).CheckGraft(stale)
	v.Via(b).Check()
}

func testCollect(t *testing.T, a, b remote.Remote) {
	collect := func(req remote.CollectRequest) remote.Collected {
		t.Helper()
		var done, total int64
		collected, err := b.Collect(t.Context(), req, func(newDone, newTotal int64) {
			done = newDone
			total = newTotal
		})
		Must(t, err)
		Equal(t, done, total)
		return collected
	}
	Equal(t, collect(remote.CollectRequest{}), remote.Collected{})
	v := NewVolume(t, a, "")
	for version := range uint64(3) {
		v.Write(Fill(0, 8, 2*version+1))
	}
	Equal(t, collect(remote.CollectRequest{}), remote.Collected{})
	Equal(t, collect(remote.CollectRequest{Keep: new(time.Hour)}), remote.Collected{})
	Equal(t, collect(remote.CollectRequest{Keep: new(time.Duration), DryRun: true}), remote.Collected{Checkpointed: 1})
	Equal(t, len(pullCommits(t, a, v.ID(), 0, 0)), 3)

	marked := collect(remote.CollectRequest{Keep: new(time.Duration), Grace: time.Hour})
	if marked.Checkpointed != 1 || marked.DeletedObjects != 0 || marked.WaitingBytes < 16*graft.PageSize {
		t.Fatalf("within the grace: %+v", marked)
	}
	want := remote.Collected{DeletedObjects: marked.WaitingObjects, DeletedBytes: marked.WaitingBytes}
	Equal(t, collect(remote.CollectRequest{DryRun: true}), want)
	Equal(t, collect(remote.CollectRequest{}), want)
	Equal(t, collect(remote.CollectRequest{}), remote.Collected{})
	v.Via(b).Check()
	v.Verify()
}
