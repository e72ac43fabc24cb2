package remotetest

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

func successor(t *testing.T, r remote.Remote, base graft.Snapshot, client remote.ClientID) graft.Snapshot {
	t.Helper()
	next, err := r.Successor(t.Context(), base, client)
	Must(t, err)
	return next
}

func testRepeatAndConflict(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	competitor := v.Via(b)
	Equal(t, successor(t, b, v.Head, v.Client), v.Head)
	req := v.Prepare(Content{0: 1})
	first := v.Apply(req, Content{0: 1})
	for range 2 { // first while it is the newest commit, then after another
		for _, r := range []remote.Remote{b, a} {
			_, err := r.Commit(t.Context(), competitor.Prepare(Content{0: 2}))
			Fails(t, err, graft.ErrConflict)
			again, err := r.Commit(t.Context(), req)
			Must(t, err)
			Equal(t, again, first)
			Equal(t, successor(t, r, req.Base, competitor.Client), first)
		}
		v.Write(Content{1: 1})
	}
	Equal(t, successor(t, b, v.Head, v.Client), v.Head)
	v.Via(b).Check()
}

func testRaceToCommit(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	for round := range pageset.Index(3) {
		requests := make([]remote.CommitRequest, 6)
		for i := range requests {
			requests[i] = v.Via(a).Prepare(Content{round: uint64(i)})
		}
		winner := race(t, a, b, len(requests), graft.ErrConflict, func(r remote.Remote, i int) error {
			_, err := r.Commit(t.Context(), requests[i])
			return err
		})
		v.Apply(requests[winner], Content{round: uint64(winner)})
	}
	v.Via(b).Check()
}

func testDivergedHistory(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	v := NewVolume(t, a, "")
	v.Write(Content{0: 1})
	v.Write(Content{0: 2})
	for _, r := range []remote.Remote{a, b} {
		for _, other := range []graft.Snapshot{{Volume: v.ID(), LSN: 1}, {Volume: v.ID(), LSN: 2}, {Volume: v.ID(), LSN: 3}, {Volume: graft.NewVolumeID(), LSN: 1}} {
			other.Commit = graft.NewCommitID()
			other.Length = graft.PageSize
			_, err := r.Commit(ctx, remote.CommitRequest{Base: other, ID: graft.NewCommitID(), Client: v.Client})
			Fails(t, err, graft.ErrDiverged)
			_, err = r.PullGraft(ctx, remote.PullRequest{From: other})
			Fails(t, err, graft.ErrDiverged)
			_, err = r.Successor(ctx, other, v.Client)
			Fails(t, err, graft.ErrDiverged)
			_, err = r.ReadPages(ctx, other, roaring.BitmapOf(0), func(remote.Page) error {
				t.Error("got a page of another history")
				return nil
			})
			Fails(t, err, graft.ErrDiverged)
			_, err = forkOf(t, r, other, "")
			Fails(t, err, graft.ErrDiverged)
		}
	}
	Equal(t, len(list(t, a)), 1)
	Equal(t, successor(t, b, v.Head, v.Client), v.Head)
}

func testBadCommits(t *testing.T, a, _ remote.Remote) {
	v := NewVolume(t, a, "")
	good := v.Prepare(Content{0: 1})
	refused := func(kind error, corrupt func(*remote.CommitRequest)) {
		t.Helper()
		req := good
		corrupt(&req)
		_, err := a.Commit(t.Context(), req)
		Fails(t, err, kind)
	}
	refused(graft.ErrInvalid, func(r *remote.CommitRequest) { r.ID = graft.CommitID{} })
	refused(graft.ErrInvalid, func(r *remote.CommitRequest) { r.Kind = remote.KindDelete })
	refused(graft.ErrInvalid, func(r *remote.CommitRequest) { r.Length = -1 })
	refused(graft.ErrTooLarge, func(r *remote.CommitRequest) { r.Length = graft.MaxLength + 1 })
	refused(graft.ErrInvalid, func(r *remote.CommitRequest) { r.Segments = append(v.Prepare(Content{0: 2}).Segments, r.Segments...) })
	refused(graft.ErrInvalid, func(r *remote.CommitRequest) { r.Holes = roaring.BitmapOf(0) })
	refused(graft.ErrInvalid, func(r *remote.CommitRequest) { r.Lost = roaring.BitmapOf(0) })
	v.Apply(good, Content{0: 1})
	v.Check()
}

func testForgedReceipts(t *testing.T, a, b remote.Remote) {
	mine := NewVolume(t, a, "")
	theirs := NewVolume(t, a, "")
	req := mine.Prepare(Content{0: 1})
	foreign := theirs.Prepare(Content{0: 3}).Segments[0]
	own := req.Segments[0]
	commit := func(segment remote.Segment) error {
		req := req
		req.Segments = []remote.Segment{segment}
		_, err := b.Commit(t.Context(), req)
		return err
	}
	Fails(t, commit(foreign), graft.ErrDenied)
	Fails(t, commit(remote.Segment{ID: remote.NewSegmentID(), Receipt: own.Receipt}), graft.ErrInvalid)
	Fails(t, commit(remote.Segment{ID: own.ID}), graft.ErrInvalid)
	for _, i := range []int{0, len(own.Receipt) / 2, len(own.Receipt) - 1} {
		frames := bytes.Clone(own.Receipt)
		frames[i] ^= 1
		Fails(t, commit(remote.Segment{ID: own.ID, Receipt: frames}), graft.ErrInvalid)
	}

	// The pages may be uploaded through one process and committed through another.
	mine = mine.Via(b)
	mine.Apply(req, Content{0: 1})
	mine.Check()
}

func testWait(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	v.Write(Content{0: 1})
	req := remote.PullRequest{From: v.Head, Wait: 30 * time.Millisecond, Poll: 5 * time.Millisecond}
	g, err := b.PullGraft(t.Context(), req)
	Must(t, err)
	Equal(t, g.To, v.Head)
	Equal(t, g.Changed.IsEmpty() && g.Data.IsEmpty(), true)

	req.Wait = time.Minute
	ctx, cancel := context.WithCancel(t.Context())
	defer time.AfterFunc(20*time.Millisecond, cancel).Stop()
	_, err = b.PullGraft(ctx, req)
	Fails(t, err, context.Canceled)

	commit := v.Prepare(Content{7: 1})
	pulled := make(chan error)
	go func() {
		g, err = b.PullGraft(t.Context(), req)
		pulled <- err
	}()
	time.Sleep(20 * time.Millisecond) // makes it likely that the pull is already waiting
	v.Apply(commit, Content{7: 1})
	Must(t, <-pulled)
	Equal(t, g.To, v.Head)
	SamePages(t, g.Changed, roaring.BitmapOf(7))
}
