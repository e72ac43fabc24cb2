package server

import (
	"context"
	"iter"
	"slices"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/index"
)

// A checkpoint copies a volume's pages out of a segment if they are less than this share
// of the segment's pages. Garbage collection can only delete whole segments.
const minLivePercent = 80

// relocatePages copies the pages that a view has in sparsely used segments into new
// segments. It returns their new extents, which keep their LSNs.
func (s *Server) relocatePages(ctx context.Context, id graft.VolumeID, view index.View, pin *gcpin.Pin) ([]format.Extent, error) {
	livePages := map[format.SegmentRef]uint64{}
	err := s.index.Walk(ctx, view, []format.Span{extent.AllPages}, func(batch []format.Extent) error {
		for _, e := range batch {
			livePages[e.Frame.Segment] += e.Len()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	sparse, err := s.index.Find(ctx, view, []format.Span{extent.AllPages}, func(e format.Extent) bool {
		return e.Content == format.Data && 100*livePages[e.Frame.Segment] < minLivePercent*uint64(e.Frame.Segment.Pages)
	})
	if err != nil {
		return nil, err
	}
	written, err := s.uploader.Upload(ctx, id, pin, s.pagesInOrder(ctx, sparse))
	if err != nil {
		return nil, err
	}
	places := slices.Concat(written...)
	var relocated []format.Extent
	for _, e := range sparse {
		start := len(relocated)
		relocated = extent.AppendWithin(relocated, places, e.Span)
		for i := start; i < len(relocated); i++ {
			relocated[i].LSN = e.LSN
		}
	}
	return relocated, nil
}

// extentsAtOnce is how many extents pagesInOrder holds in memory. With frames of 8
// pages, that is up to 8 MiB.
const extentsAtOnce = 256

// pagesInOrder yields, in ascending order, the pages of extents that all hold data.
func (s *Server) pagesInOrder(ctx context.Context, extents []format.Extent) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		var pages []pageset.Index
		var data []byte
		for window := range slices.Chunk(extents, extentsAtOnce) {
			pages = pages[:0]
			for _, e := range window {
				for page := e.First; page < e.End; page++ {
					pages = append(pages, pageset.Index(page))
				}
			}
			data = slices.Grow(data[:0], len(pages)*graft.PageSize)
			slot := func(i int) []byte { return data[i*graft.PageSize : (i+1)*graft.PageSize] }
			_, err := s.segments.ReadExtents(ctx, slices.Clone(window), func(p remote.Page) error {
				i, _ := slices.BinarySearch(pages, p.Index)
				copy(slot(i), p.Data)
				return nil
			})
			if err != nil {
				yield(remote.Page{}, err)
				return
			}
			for i, page := range pages {
				if !yield(remote.Page{Index: page, Data: slot(i)}, nil) {
					return
				}
			}
		}
	}
}
