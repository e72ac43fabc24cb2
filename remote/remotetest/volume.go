package remotetest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// Content says which version of each page a volume holds. Pages that are not in the map
// are holes.
type Content map[pageset.Index]uint64

// Fill returns content in which the pages in [first, end) all have the given version.
func Fill(first, end pageset.Index, version uint64) Content {
	c := Content{}
	for page := first; page < end; page++ {
		c[page] = version
	}
	return c
}

// PageData returns a version of a page. Odd versions are random, and even ones
// compress well.
func PageData(page pageset.Index, version uint64) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint32(seed[:], uint32(page))
	binary.BigEndian.PutUint64(seed[4:], version)
	data := make([]byte, graft.PageSize)
	n := 24
	if version%2 == 1 {
		n = len(data)
	}
	_, _ = rand.NewChaCha8(seed).Read(data[:n]) // never fails
	return data
}

// Pages yields the content in order, in one buffer that it reuses.
func (c Content) Pages() iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		buffer := make([]byte, graft.PageSize)
		for _, page := range slices.Sorted(maps.Keys(c)) {
			copy(buffer, PageData(page, c[page]))
			if !yield(remote.Page{Index: page, Data: buffer}, nil) {
				return
			}
		}
	}
}

// Set returns the pages that hold data.
func (c Content) Set() *roaring.Bitmap {
	set := roaring.New()
	for page := range c {
		set.Add(uint32(page))
	}
	return set
}

// A Volume writes to a volume in a remote, and keeps a model of the content that the
// remote must then hold.
type Volume struct {
	T      testing.TB
	Remote remote.Remote
	Client remote.ClientID
	Head   graft.Snapshot
	// Content is the expected content at Head. Each commit replaces the map, so copies of
	// a Volume are not affected.
	Content Content
}

// NewVolume creates a volume.
func NewVolume(t testing.TB, r remote.Remote, name string) *Volume {
	t.Helper()
	id := graft.NewVolumeID()
	_, err := r.Create(t.Context(), id, name)
	Must(t, err)
	return &Volume{t, r, remote.NewClientID(), graft.Snapshot{Volume: id}, Content{}}
}

// ID returns the volume's id.
func (v *Volume) ID() graft.VolumeID { return v.Head.Volume }

// Via returns a copy of v that uses r, with a new client id. The copy stays at the
// current commit until it writes.
func (v *Volume) Via(r remote.Remote) *Volume {
	return &Volume{v.T, r, remote.NewClientID(), v.Head, v.Content}
}

// Prepare uploads pages, and returns the request that would commit them on Head. The
// request extends the volume to hold them.
func (v *Volume) Prepare(change Content) remote.CommitRequest {
	v.T.Helper()
	segments, err := v.Remote.WritePages(v.T.Context(), v.ID(), change.Pages())
	Must(v.T, err)
	req := remote.CommitRequest{Base: v.Head, ID: graft.NewCommitID(), Client: v.Client, Length: v.Head.Length, Segments: segments}
	for page := range change {
		req.Length = max(req.Length, page.Offset()+graft.PageSize)
	}
	return req
}

// Apply commits a request that was prepared for change.
func (v *Volume) Apply(req remote.CommitRequest, change Content) graft.Snapshot {
	v.T.Helper()
	head, err := v.Remote.Commit(v.T.Context(), req)
	Must(v.T, err)
	Equal(v.T, head, graft.Snapshot{Volume: v.ID(), LSN: req.Base.LSN + 1, Commit: req.ID, Length: req.Length})
	v.Head = head
	v.Content = maps.Clone(v.Content)
	maps.Copy(v.Content, change)
	maps.DeleteFunc(v.Content, func(page pageset.Index, _ uint64) bool {
		return page.Offset() >= req.Length || req.Holes != nil && req.Holes.Contains(uint32(page))
	})
	return head
}

// Write commits pages.
func (v *Volume) Write(change Content) graft.Snapshot {
	v.T.Helper()
	return v.Apply(v.Prepare(change), change)
}

// Resize commits a new length, and holes, which may be nil.
func (v *Volume) Resize(length int64, holes *roaring.Bitmap) graft.Snapshot {
	v.T.Helper()
	return v.Apply(remote.CommitRequest{Base: v.Head, ID: graft.NewCommitID(), Client: v.Client, Length: length, Holes: holes}, nil)
}

// Restore commits the content of an earlier state of the volume.
func (v *Volume) Restore(to *Volume) remote.RestoreRequest {
	v.T.Helper()
	req := remote.RestoreRequest{Base: v.Head, To: to.Head.LSN, ID: graft.NewCommitID(), Client: v.Client}
	head, err := v.Remote.Restore(v.T.Context(), req)
	Must(v.T, err)
	Equal(v.T, head, graft.Snapshot{Volume: v.ID(), LSN: v.Head.LSN + 1, Commit: req.ID, Length: to.Head.Length})
	v.Head = head
	v.Content = to.Content
	return req
}

// Fork returns a fork of Head.
func (v *Volume) Fork(name string) *Volume {
	v.T.Helper()
	fork := v.Via(v.Remote)
	var err error
	_, fork.Head, err = v.Remote.Fork(v.T.Context(), remote.ForkRequest{From: v.Head, ID: graft.NewVolumeID(), Name: name, Client: v.Client})
	Must(v.T, err)
	return fork
}

// Checkpoint raises the floor to a commit.
func (v *Volume) Checkpoint(lsn graft.LSN) {
	v.T.Helper()
	floor, err := v.Remote.Checkpoint(v.T.Context(), v.ID(), graft.Point{LSN: lsn})
	Must(v.T, err)
	Equal(v.T, floor, lsn)
}

// Read requests pages at Head, and returns those that the remote delivers. It fails the
// test if a page arrives twice, was not requested, or has wrong bytes.
func (v *Volume) Read(pages *roaring.Bitmap) (*roaring.Bitmap, error) {
	v.T.Helper()
	got := roaring.New()
	_, err := v.Remote.ReadPages(v.T.Context(), v.Head, pages, func(p remote.Page) error {
		version, ok := v.Content[p.Index]
		if !ok || !pages.Contains(uint32(p.Index)) || !got.CheckedAdd(uint32(p.Index)) || !bytes.Equal(p.Data, PageData(p.Index, version)) {
			v.T.Errorf("page %d of commit %d is wrong, a hole, not asked for or delivered twice", p.Index, v.Head.LSN)
		}
		return nil
	})
	return got, err
}

// Check reads the whole volume at Head, and compares it with Content.
func (v *Volume) Check() {
	v.T.Helper()
	g, err := v.Remote.PullGraft(v.T.Context(), remote.PullRequest{From: graft.Snapshot{Volume: v.ID()}, To: v.Head.LSN})
	Must(v.T, err)
	Equal(v.T, g.To, v.Head)
	SamePages(v.T, g.Data, v.Content.Set())
	got, err := v.Read(pageset.Range(0, pageset.Count(v.Head.Length)))
	Must(v.T, err)
	SamePages(v.T, got, v.Content.Set())
}

// CheckGraft checks the graft from an earlier state to Head, and returns it.
func (v *Volume) CheckGraft(from *Volume) remote.Graft {
	v.T.Helper()
	g, err := v.Remote.PullGraft(v.T.Context(), remote.PullRequest{From: from.Head, To: v.Head.LSN})
	Must(v.T, err)
	Equal(v.T, g.To, v.Head)
	for _, page := range roaring.Or(v.Content.Set(), from.Content.Set()).ToArray() {
		before, had := from.Content[pageset.Index(page)]
		after, has := v.Content[pageset.Index(page)]
		if (before != after || had != has) && !g.Changed.Contains(page) {
			v.T.Fatalf("the graft from %d to %d lacks page %d", from.Head.LSN, v.Head.LSN, page)
		}
	}
	SamePages(v.T, g.Data, roaring.And(g.Changed, v.Content.Set()))
	return g
}

// Verify fails the test if the remote finds damage.
func (v *Volume) Verify() {
	v.T.Helper()
	problems, err := v.Remote.Verify(v.T.Context(), v.ID(), nil)
	if err != nil || len(problems) > 0 {
		v.T.Fatalf("verify: %q, %v", problems, err)
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Fails ends the test unless err wraps kind and its text is one line.
func Fails(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) || bytes.ContainsRune([]byte(err.Error()), '\n') {
		t.Fatalf("got the error %v, want one line of the kind %q", err, kind)
	}
}

// Equal ends the test unless the values are equal.
func Equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// SamePages ends the test unless the sets are equal.
func SamePages(t testing.TB, got, want *roaring.Bitmap) {
	t.Helper()
	if !got.Equals(want) {
		t.Fatalf("got the pages %.200s, want %.200s", got, want)
	}
}
