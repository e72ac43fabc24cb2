package server

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
	"graft/server/internal/packer"
)

func collectHourly(t *testing.T, r remote.Remote) remote.Collected {
	t.Helper()
	collected, err := r.Collect(t.Context(), remote.CollectRequest{Grace: time.Hour}, nil)
	Must(t, err)
	return collected
}

func TestOverwritesAreReclaimed(t *testing.T) {
	const pages = 40
	store := memstore.New()
	s := open(t, store, Options{IndexCommits: 8})
	v := NewVolume(t, s, "")
	for i := range pageset.Index(50) {
		// Each write keeps one page of the previous segment in use. That page must not keep
		// the whole segment from being deleted.
		v.Write(Fill(min(i, pages-8), pages, uint64(2*i+1)))
	}
	Must(t, s.Close())
	v = v.Via(open(t, store, Options{}))
	v.Checkpoint(50)
	CollectNow(t, v.Remote)
	atMost(t, "bytes stored", storedBytes(t, store, ""), pages*graft.PageSize*13/10)
	v.Check()
	v.Verify()
}

func TestOnlyPagesOfSparseSegmentsAreRelocated(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, Options{}), "")
	dense := v.Prepare(Fill(0, 10, 2))
	sparse := v.Prepare(Fill(10, 20, 2))
	req := sparse
	req.Segments = append(dense.Segments, sparse.Segments...) //nolint:gocritic // dense is not used again
	v.Apply(req, Fill(0, 20, 2))
	v.Write(Fill(8, 13, 4))
	reader := v.Via(open(t, store, Options{}))
	reader.Check()
	v.Checkpoint(2)
	CollectNow(t, v.Remote)
	for segment, want := range map[remote.SegmentID]bool{dense.Segments[0].ID: true, sparse.Segments[0].ID: false} {
		_, err := store.Stat(t.Context(), format.SegmentKey(segment))
		Equal(t, err == nil, want)
	}
	// A reader that misses a segment finds the page's new place.
	got, err := reader.Read(v.Content.Set())
	Must(t, err)
	SamePages(t, got, v.Content.Set())
}

func TestGraceRunsByTheStoresClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		store.SetClock(func() time.Time { return time.Now().Add(-1000 * time.Hour) })
		v := NewVolume(t, open(t, store, tinyOptions), "")
		v.Prepare(Content{0: 2})
		pending := v.Prepare(Content{0: 4})
		Equal(t, collectHourly(t, v.Remote).WaitingObjects, 2)
		v.Apply(pending, Content{0: 4})
		time.Sleep(59 * time.Minute)
		Equal(t, collectHourly(t, v.Remote).WaitingObjects, 1)
		time.Sleep(time.Minute)
		Equal(t, collectHourly(t, v.Remote).DeletedObjects, 1)
		// The mark of the segment that came into use is gone too.
		Equal(t, len(listObjects(t, store, format.MarksPrefix)), 1)
		v.Verify()
	})
}

// collectOften collects every ten minutes until the test ends.
func collectOften(t *testing.T, s *Server) {
	go func() {
		for {
			if _, err := s.Collect(t.Context(), remote.CollectRequest{Grace: time.Hour}, nil); err != nil && t.Context().Err() == nil {
				t.Error(err)
			}
			select {
			case <-time.After(10 * time.Minute):
			case <-t.Context().Done():
				return
			}
		}
	}()
}

func TestUploadThatOutlastsTheGrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := NewVolume(t, open(t, store, tinyOptions), "")
		collectOften(t, open(t, store, tinyOptions))
		content := Fill(0, 4*packer.ChunkPages, 1)
		segments, err := v.Remote.WritePages(t.Context(), v.ID(), func(yield func(remote.Page, error) bool) {
			for page, err := range content.Pages() {
				time.Sleep(time.Minute)
				if !yield(page, err) {
					return
				}
			}
		})
		Must(t, err)
		v.Apply(remote.CommitRequest{Base: v.Head, ID: graft.NewCommitID(), Length: 4 * packer.ChunkPages * graft.PageSize, Segments: segments}, content)
		time.Sleep(2 * time.Hour)
		v.Verify()
	})
}

func TestSegmentsTooOldToCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := NewVolume(t, open(t, store, tinyOptions), "")
		late := v.Prepare(Content{0: 2})
		collectHourly(t, v.Remote)
		time.Sleep(55 * time.Minute)
		_, err := v.Remote.Commit(t.Context(), late)
		Fails(t, err, graft.ErrUnavailable)
		late.Segments = v.Prepare(Content{0: 2}).Segments
		v.Apply(late, Content{0: 2})

		// The commit deletes a mark that is still young. Otherwise a garbage collection that
		// scanned before the commit could delete the segment after it.
		late = v.Prepare(Content{1: 2})
		collectHourly(t, v.Remote)
		time.Sleep(40 * time.Minute)
		v.Apply(late, Content{1: 2})
		_, err = store.Stat(t.Context(), format.MarkKey(format.SegmentKey(late.Segments[0].ID)))
		Equal(t, err != nil, true)
	})
}

// A mark that was set during an upload may be days old by the time its segment
// is dropped, just as a fork is about to reference it.
func TestOldMarkDoesNotBreakAFork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := NewVolume(t, open(t, store, tinyOptions), "")
		req := v.Prepare(Content{0: 2})
		collectHourly(t, v.Remote)
		v.Apply(req, Content{0: 2})
		time.Sleep(48 * time.Hour)
		fork := v.Via(open(t, beforeRequest(store, memstore.Create, "/index/", func() {
			Must(t, v.Remote.Delete(t.Context(), v.ID(), v.Client))
			collectHourly(t, v.Remote)
		}), tinyOptions)).Fork("")
		fork.Verify()
	})
}

// The first scan lists the volumes before the fork exists, and reads the parent after it
// has been deleted.
func TestSecondScanSeesAFork(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, tinyOptions), "")
	v.Write(Content{0: 2})
	var fork *Volume
	CollectNow(t, open(t, beforeRequest(store, memstore.List, v.ID().String(), func() {
		fork = v.Fork("")
		Must(t, v.Remote.Delete(t.Context(), v.ID(), v.Client))
	}), tinyOptions))
	fork.Verify()
}

func TestCheckpointBesideAWriter(t *testing.T) {
	store := memstore.New()
	v := volumeWithHistory(t, store, "")
	checkpointer := v.Via(open(t, beforeRequest(store, memstore.Create, "/floor/", func() { v.Write(Content{2: 20}) }), tinyOptions))
	checkpointer.Checkpoint(4)
	CollectNow(t, checkpointer.Remote)
	v.Write(Content{3: 22})
	v.Via(open(t, store, tinyOptions)).Check()
	v.Verify()
}

func TestCollectionKilledAtEachStep(t *testing.T) {
	synctest.Test(t, killCollection)
}

func killCollection(t *testing.T) {
	store := memstore.New()
	v := volumeWithHistory(t, store, "")
	fork := v.Fork("")
	v.Write(Fill(0, 6, 10))
	keep := time.Duration(0)
	overwritten, err := open(t, store, tinyOptions).bucket.ReadCommit(t.Context(), v.ID(), 1)
	Must(t, err)
	killAtEachStep(t, store, func(s *Server) error {
		_, err := s.Collect(t.Context(), remote.CollectRequest{Keep: &keep}, nil)
		return err
	}, func(s *Server, clone *memstore.Store) {
		v.Via(s).Check()
		fork.Via(s).Check()
		_, err := s.Collect(t.Context(), remote.CollectRequest{Keep: &keep}, nil)
		Must(t, err)
		v.Via(s).Verify()
		fork.Via(s).Verify()
		_, err = clone.Stat(t.Context(), format.SegmentKey(overwritten.Extents[0].Frame.Segment.ID))
		Fails(t, err, objstore.ErrNoObject)
	})
}

func TestSweepKilledAtEachStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		v := volumeWithHistory(t, store, "")
		v.Checkpoint(4)
		collectHourly(t, v.Remote)
		time.Sleep(time.Hour)
		killAtEachStep(t, store, func(s *Server) error {
			_, err := s.Collect(t.Context(), remote.CollectRequest{Grace: time.Hour}, nil)
			return err
		}, func(s *Server, clone *memstore.Store) {
			Equal(t, collectHourly(t, s).WaitingObjects, 0)
			Equal(t, len(listObjects(t, clone, format.MarksPrefix)), 1)
			v.Via(s).Verify()
		})
	})
}

func TestCollectionIgnoresForeignFiles(t *testing.T) {
	plain := memstore.New()
	v := volumeWithHistory(t, plain, "")
	for _, key := range []string{"segments/notes", "parts/a/b", "marks/x", "volumes/old/volume", format.LogPrefix(v.ID()) + "zz"} {
		Must(t, plain.Put(t.Context(), key, nil))
	}
	CollectNow(t, open(t, plain.WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
		if req.Op == memstore.Delete {
			t.Errorf("deleted %s", req.Key)
		}
		return act()
	}), tinyOptions))
	v.Via(open(t, plain, tinyOptions)).Check()
}
