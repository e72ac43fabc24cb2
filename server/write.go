package server

import (
	"context"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/parallel"
)

// WritePages implements remote.Pagestore. It is the first half of a push: it stores
// the pages, and returns a signed receipt for each segment, which Commit takes.
func (s *Server) WritePages(ctx context.Context, id graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	store, err := s.checkUpload(ctx, id)
	if err != nil {
		return nil, err
	}
	pin := gcpin.New(s.bucket)
	defer pin.RenewInBackground(ctx)()
	var written [][]format.Extent
	err = parallel.All(
		func() (err error) { written, err = s.uploader.Upload(ctx, id, pin, pages); return err },
		func() error {
			recent, err := s.bucket.RecentStore(ctx)
			if err == nil {
				store = recent
			}
			return err
		},
	)
	if err == nil {
		err = pin.Renew(ctx)
	}
	// Receipts are returned even with an error, so that a retry can skip those segments.
	segments := make([]remote.Segment, len(written))
	for i, extents := range written {
		segment := extents[0].Frame.Segment.ID
		segments[i] = store.Sign(format.Receipt{Segment: segment, Volume: id, Time: pin.UnmarkedAt(format.SegmentKey(segment)), Extents: extents})
		segments[i].Pages = roaring.New()
		extent.AddToSet(segments[i].Pages, extents)
	}
	return segments, err
}

// checkUpload refuses an upload that no commit could use. It mostly relies on caches,
// as Commit checks again.
func (s *Server) checkUpload(ctx context.Context, id graft.VolumeID) (*format.Store, error) {
	v := s.volumes.Acquire(id)
	defer s.volumes.Release(v)
	if err := v.CheckExists(ctx); err != nil {
		return nil, err
	}
	return s.bucket.WritableStore(ctx)
}
