package remotetest

import (
	"strings"
	"sync"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

func list(t *testing.T, r remote.Remote) []remote.Listing {
	t.Helper()
	listings, err := r.List(t.Context())
	Must(t, err)
	return listings
}

func testNames(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	Equal(t, len(list(t, a)), 0)
	_, err := a.Lookup(ctx, "orders")
	Fails(t, err, graft.ErrNotFound)

	orders := NewVolume(t, a, "orders")
	nameless := NewVolume(t, a, "")
	logs := NewVolume(t, a, "logs")
	orders.Write(Content{1: 1})
	want := remote.Volume{ID: orders.ID(), Name: "orders"}
	for _, key := range []string{"orders", want.ID.String(), strings.ToLower(want.ID.String())} {
		got, err := b.Lookup(ctx, key)
		Must(t, err)
		Equal(t, got, want)
	}
	again, err := b.Create(ctx, want.ID, "orders")
	Must(t, err)
	Equal(t, again, want)

	loser := graft.NewVolumeID()
	_, err = b.Create(ctx, loser, "orders")
	Fails(t, err, graft.ErrExists)
	_, err = b.Lookup(ctx, loser.String())
	Fails(t, err, graft.ErrNotFound)
	_, err = b.Create(ctx, want.ID, "other")
	Fails(t, err, graft.ErrExists)
	for _, name := range []string{"../x", "a/b", ".x", "a\nb", strings.Repeat("x", 129), loser.String()} {
		_, err = b.Create(ctx, graft.NewVolumeID(), name)
		Fails(t, err, graft.ErrInvalid)
	}
	for _, key := range []string{"", "../store", remote.NewSegmentID().String()} {
		_, err = b.Lookup(ctx, key)
		Fails(t, err, graft.ErrInvalid)
	}

	listings := list(t, b)
	Equal(t, len(listings), 3)
	Equal(t, listings[0], remote.Listing{Volume: remote.Volume{ID: nameless.ID()}, Head: nameless.Head})
	Equal(t, listings[1].Volume.ID, logs.ID())
	Equal(t, listings[2], remote.Listing{Volume: want, Head: orders.Head})
}

// everyCall makes each call that needs the volume to exist, and returns their errors.
func everyCall(t *testing.T, r remote.Remote, at graft.Snapshot) []error {
	ctx := t.Context()
	client := remote.NewClientID()
	var errs []error
	record := func(_ any, err error) { errs = append(errs, err) }
	record(r.Lookup(ctx, at.Volume.String()))
	record(r.Snapshot(ctx, at.Volume, graft.Point{}))
	record(r.PullGraft(ctx, remote.PullRequest{From: at}))
	record(r.PullCommits(ctx, at.Volume, 0, 0))
	record(r.Commit(ctx, remote.CommitRequest{Base: at, ID: graft.NewCommitID(), Client: client}))
	record(r.Successor(ctx, at, client))
	record(r.Restore(ctx, remote.RestoreRequest{Base: at, To: 1, ID: graft.NewCommitID(), Client: client}))
	record(r.Checkpoint(ctx, at.Volume, graft.Point{}))
	record(r.Verify(ctx, at.Volume, nil))
	return errs
}

func testUnknownVolume(t *testing.T, a, _ remote.Remote) {
	unknown := graft.Snapshot{Volume: graft.NewVolumeID()}
	for range 2 { // before the remote has any volume, and after
		_, err := a.WritePages(t.Context(), unknown.Volume, Content{0: 1}.Pages())
		for _, err := range append(everyCall(t, a, unknown), err, a.Delete(t.Context(), unknown.Volume, remote.NewClientID())) {
			Fails(t, err, graft.ErrNotFound)
		}
		NewVolume(t, a, "")
	}
	Equal(t, len(list(t, a)), 2)
}

// race runs n calls at once, alternating between the two clients. It returns the index
// of the one call that succeeds. All others must fail with the given kind.
func race(t *testing.T, a, b remote.Remote, n int, kind error, call func(r remote.Remote, i int) error) (winner int) {
	t.Helper()
	errs := make([]error, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { errs[i] = call([]remote.Remote{a, b}[i%2], i) })
	}
	group.Wait()
	winners := 0
	for i, err := range errs {
		if err == nil {
			winner = i
			winners++
		} else {
			Fails(t, err, kind)
		}
	}
	Equal(t, winners, 1)
	return winner
}

func testRaceForName(t *testing.T, a, b remote.Remote) {
	ids := make([]graft.VolumeID, 8)
	winner := race(t, a, b, len(ids), graft.ErrExists, func(r remote.Remote, i int) error {
		ids[i] = graft.NewVolumeID()
		_, err := r.Create(t.Context(), ids[i], "orders")
		return err
	})
	listings := list(t, a)
	Equal(t, len(listings), 1)
	Equal(t, listings[0].Volume, remote.Volume{ID: ids[winner], Name: "orders"})
}

func testDelete(t *testing.T, a, b remote.Remote) {
	ctx := t.Context()
	v := NewVolume(t, a, "orders")
	v.Write(Content{0: 1})
	for range 2 {
		Must(t, b.Delete(ctx, v.ID(), v.Client))
	}
	for _, r := range []remote.Remote{a, b} {
		_, forkErr := forkOf(t, r, v.Head, "")
		_, createErr := r.Create(ctx, v.ID(), "orders")
		for _, err := range append(everyCall(t, r, v.Head), forkErr, createErr) {
			Fails(t, err, graft.ErrDeleted)
		}
	}
	_, err := v.Read(roaring.BitmapOf(0))
	Fails(t, err, graft.ErrDeleted)
	_, err = a.Lookup(ctx, "orders")
	Fails(t, err, graft.ErrNotFound)
	Equal(t, len(list(t, a)), 0)

	// A client with unpushed commits can still save them, in an empty fork of the deleted
	// volume.
	rescue, err := forkOf(t, a, graft.Snapshot{Volume: v.ID()}, "orders")
	Must(t, err)
	Equal(t, rescue.LSN, 0)
	found, err := b.Lookup(ctx, "orders")
	Must(t, err)
	Equal(t, found, remote.Volume{ID: rescue.Volume, Name: "orders", Parent: v.ID()})
}

func forkOf(t *testing.T, r remote.Remote, from graft.Snapshot, name string) (graft.Snapshot, error) {
	_, first, err := r.Fork(t.Context(), remote.ForkRequest{From: from, ID: graft.NewVolumeID(), Name: name, Client: remote.NewClientID()})
	return first, err
}
