package server

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
	"graft/server/internal/packer"
)

// appendFakeCommit appends a commit to the log whose segments do not exist. That makes an
// index of any size without storing any pages.
func appendFakeCommit(t *testing.T, store *memstore.Store, v *Volume, length int64, extents []format.Extent) {
	c := &format.Commit{Extents: extents}
	c.Parent = v.Head.Commit
	c.Time = time.Now()
	c.Snapshot = graft.Snapshot{Volume: v.ID(), LSN: v.Head.LSN + 1, Commit: graft.NewCommitID(), Length: length}
	for i := range extents {
		extents[i].LSN = c.Snapshot.LSN
		extents[i].Content = format.Data
	}
	Must(t, store.Create(t.Context(), c.Key(), c.Encode()))
	v.Head = c.Snapshot
}

// sequentialExtents returns the extents of pages that were written in order, and
// compress to about a half, unevenly.
func sequentialExtents(random *rand.Rand, pages uint64) (extents []format.Extent) {
	frame := format.FrameRef{Offset: 4 << 20}
	for page := uint64(0); page < pages; page += packer.FramePages {
		frame.Offset = frame.End()
		if frame.Offset >= 4<<20 {
			frame = format.FrameRef{Segment: format.SegmentRef{ID: remote.NewSegmentID(), Pages: 2048}, Offset: 8}
		}
		frame.Length = 15000 + random.Uint32N(2000)
		extents = append(extents, format.Extent{Span: format.Span{First: page, End: page + packer.FramePages}, Frame: frame})
	}
	return extents
}

func TestColdMount(t *testing.T) {
	cases := []struct {
		gibibytes             uint64
		commits               int
		roundTrips, kibibytes int
	}{{1, 0, 10, 512}, {1, 10_000, 10, 2048}, {10, 0, 10, 2048}, {10, 10_000, 12, 2048}}
	for _, c := range cases[:scaled(2, len(cases))] {
		t.Run(fmt.Sprintf("%d GiB after %d commits", c.gibibytes, c.commits), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := memstore.New()
				random := rand.New(rand.NewPCG(1, 2))
				pages := c.gibibytes << 18
				writer := open(t, store, Options{})
				v := NewVolume(t, writer, "orders")
				appendFakeCommit(t, store, v, int64(pages)*graft.PageSize, sequentialExtents(random, pages))
				for range c.commits {
					frame := format.FrameRef{Segment: format.SegmentRef{ID: remote.NewSegmentID(), Pages: 2}, Offset: 8, Length: 3000 + random.Uint32N(2000)}
					page := 1 + random.Uint64N(pages-1)
					appendFakeCommit(t, store, v, v.Head.Length, []format.Extent{{Span: format.Span{End: 1}, Frame: frame}, {Span: format.Span{First: page, End: page + 1}, Frame: frame}})
					time.Sleep(time.Second)
				}
				path := Content{}
				for i := range uint64(5) {
					for page := range pageset.Index(packer.FramePages) {
						path[pageset.Index(i*(pages/4-packer.FramePages))+page] = 1
					}
				}
				v.Write(path)
				Must(t, writer.Close())
				// The longest tail that there can be.
				v = v.Via(open(t, store, Options{}))
				for range min(c.commits, 63) {
					v.Write(Content{100 + pageset.Index(random.Uint32N(1000)): 2})
				}

				slow, recorder := recordRequests(store)
				cold := v.Via(open(t, slow, Options{}))
				found, err := cold.Remote.Lookup(t.Context(), "orders")
				Must(t, err)
				g, err := cold.Remote.PullGraft(t.Context(), remote.PullRequest{From: graft.Snapshot{Volume: found.ID}})
				Must(t, err)
				SamePages(t, g.Data, pageset.Range(0, pages))
				mount := recorder.take()
				Equal(t, mount.count(format.PartsPrefix), 0)
				for i := range uint64(5) {
					got, err := cold.Read(roaring.BitmapOf(uint32(i * (pages/4 - packer.FramePages))))
					Must(t, err)
					Equal(t, got.GetCardinality(), 1)
				}
				query := recorder.take()
				Equal(t, mount.puts()+query.puts(), 0)
				atMost(t, "round trips", mount.roundTrips+query.roundTrips, c.roundTrips)
				atMost(t, "KiB", (mount.bytes+query.bytes)>>10, c.kibibytes)
			})
		})
	}
}
