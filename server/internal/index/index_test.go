package index

import (
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"pgregory.net/rapid"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/bucket"
	"graft/server/internal/extent"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
)

// A testIndex writes indexes whose parts have two extents.
type testIndex struct {
	t        *testing.T
	parts    *bucket.Parts
	pin      *gcpin.Pin
	requests *fixture.Recorder
}

func newTestIndex(t *testing.T) testIndex {
	store, requests := fixture.Record(memstore.New())
	b := bucket.New(store, time.Now)
	return testIndex{t, bucket.NewParts(t.Context(), b), gcpin.New(b), requests}
}

func (x testIndex) build(v View, relocated ...format.Extent) View {
	root, err := NewWriter(x.parts, x.pin, 2, relocated).Build(x.t.Context(), v, 0)
	Must(x.t, err)
	return View{Root: root}
}

func (x testIndex) extents(v View) []format.Extent {
	found, err := NewReader(x.parts).Find(x.t.Context(), v, []format.Span{extent.AllPages}, func(format.Extent) bool { return true })
	Must(x.t, err)
	return found
}

// commit returns the view after a commit that writes each page to a new segment.
func (x testIndex) commit(v View, pages ...uint32) View {
	c := format.NextCommit(v.Head(), graft.NewCommitID(), remote.ClientID{}, remote.KindWrite, time.Now())
	for _, page := range pages {
		span := format.Span{First: uint64(page), End: uint64(page) + 1}
		c.Extents = append(c.Extents, format.Extent{Span: span, LSN: c.Snapshot.LSN, Frame: newFrame(), Content: format.Data})
	}
	v, err := v.Extend(c)
	Must(x.t, err)
	return v
}

func newFrame() format.FrameRef {
	return format.FrameRef{Segment: format.SegmentRef{ID: remote.NewSegmentID(), Pages: 1}, Offset: 8, Length: 100}
}

func emptyVolume() View { return EmptyView(format.EmptyEntry(graft.NewVolumeID())) }

func TestViewsAgreeWithAMapWhereverTheIndexIs(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		x := newTestIndex(t)
		v := emptyVolume()
		model := map[uint32]graft.LSN{}
		for range rapid.IntRange(1, 8).Draw(r, "commits") {
			pages := roaring.BitmapOf(rapid.SliceOf(rapid.Uint32Range(0, 30)).Draw(r, "pages")...).ToArray()
			v = x.commit(v, pages...)
			for _, page := range pages {
				model[page] = v.LSN()
			}
			if rapid.Bool().Draw(r, "index") {
				v = x.build(v)
			}
		}
		since := graft.LSN(rapid.Uint64Range(0, uint64(v.LSN())).Draw(r, "since"))
		changed, err := NewReader(x.parts).ChangedSince(t.Context(), v, since)
		extents := x.extents(v)
		if err != nil || len(extents) != len(model) || v.Data().GetCardinality() != uint64(len(model)) {
			r.Fatalf("got %v, %v, want %v", extents, err, model)
		}
		for _, e := range extents {
			if page := uint32(e.First); e.LSN != model[page] || changed.Contains(page) != (e.LSN > since) {
				r.Fatalf("page %d has LSN %d, want %d; changed: %v", page, e.LSN, model[page], changed)
			}
		}
	})
}

func TestOnlyChangedPartsAreWrittenAndAllArePinned(t *testing.T) {
	x := newTestIndex(t)
	v := x.build(x.commit(emptyVolume(), 0, 1, 2, 3, 4, 5))
	x.build(x.commit(v, 3))
	written := x.requests.Keys(memstore.Create, format.PartsPrefix)
	Equal(t, len(written), 3+1)
	for _, key := range written {
		Equal(t, x.pin.UnmarkedAt(key).IsZero(), false)
	}
}

func TestRelocationDoesNotBringBackAnOverwrittenPage(t *testing.T) {
	x := newTestIndex(t)
	old := x.build(x.commit(emptyVolume(), 0, 1))
	relocated := x.extents(old)
	for i := range relocated {
		relocated[i].Frame = newFrame()
	}
	newer := x.commit(old, 1)
	got := x.extents(x.build(newer, relocated...))
	Equal(t, got[0], relocated[0])
	Equal(t, got[1], newer.Tail[0].Extents[0])
}

func TestACommitOfAnotherHistoryDoesNotExtendAView(t *testing.T) {
	x := newTestIndex(t)
	empty := emptyVolume()
	other := x.commit(x.commit(empty, 0), 1)
	_, err := x.commit(empty, 0).Extend(other.Tail[1])
	Fails(t, err, graft.ErrDamaged)
}
