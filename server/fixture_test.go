package server

import (
	"flag"
	"os"
	"testing"

	"graft"
	"graft/internal/objstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
)

var writeFixture = flag.String("write-fixture", "", "write a store in the present format to this new directory")

// fixtureHistory writes one of everything that the format has.
func fixtureHistory(t *testing.T, s *Server) {
	v := NewVolume(t, s, "parent")
	v.Write(Fill(0, 20, 2))
	v.Write(Content{2: 4, 3: 4, 5: 4, 7: 4, 1 << 30: 4})
	second := v.Via(s)
	v.Resize(v.Head.Length, pageset.Range(10, 15))
	v.Checkpoint(2)
	fork := v.Fork("fork")
	v.Restore(second)
	req := fork.Prepare(Content{1: 1})
	req.Kind = remote.KindImport
	req.Lost = pageset.Range(40, 42)
	fork.Apply(req, Content{1: 1})
	gone := NewVolume(t, s, "reused")
	Must(t, s.Delete(t.Context(), gone.ID(), gone.Client))
	NewVolume(t, s, "reused")
}

// Every directory in testdata was written by some release, and must open for ever.
func TestStoresOfEarlierReleases(t *testing.T) {
	if *writeFixture != "" {
		store, err := objstore.OpenDir(*writeFixture)
		Must(t, err)
		fixtureHistory(t, open(t, store, Options{PartExtents: 4}))
		return
	}
	releases, err := os.ReadDir("testdata")
	Must(t, err)
	Equal(t, len(releases) > 0, true)
	for _, release := range releases {
		dir := t.TempDir()
		Must(t, os.CopyFS(dir, os.DirFS("testdata/"+release.Name())))
		store, err := objstore.OpenDir(dir)
		Must(t, err)
		checkFixture(t, open(t, store, Options{}))
	}
}

func checkFixture(t *testing.T, s *Server) {
	at := func(name string, lsn graft.LSN, content Content) *Volume {
		found, err := s.Lookup(t.Context(), name)
		Must(t, err)
		head, err := s.Snapshot(t.Context(), found.ID, graft.Point{LSN: lsn})
		Must(t, err)
		return &Volume{T: t, Remote: s, Head: head, Content: content}
	}
	whole := Fill(0, 20, 2)
	holed := Fill(0, 20, 2)
	for _, page := range []pageset.Index{2, 3, 5, 7, 1 << 30} {
		whole[page] = 4
		holed[page] = 4
	}
	for page := range Fill(10, 15, 0) {
		delete(holed, page)
	}
	for _, v := range []*Volume{at("parent", 2, whole), at("parent", 3, holed), at("parent", 4, whole), at("fork", 1, holed), at("reused", 0, nil)} {
		v.Check()
		v.Verify()
	}
	holed[1] = 1
	fork := at("fork", 2, holed)
	got, err := fork.Read(pageset.Range(0, pageset.End))
	Fails(t, err, graft.ErrGone)
	SamePages(t, got, holed.Set())

	fork.Write(Fill(40, 42, 2))
	fork.Checkpoint(3)
	CollectNow(t, s)
	fork.Check()
	at("parent", 0, whole).Check()
}
